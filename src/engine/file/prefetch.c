#include "engine/file/prefetch.h"

#include "base/block.h"
#include "base/memory.h"
#include "base/text.h"
#include "engine/fetch/fetch.h"
#include "engine/file/files.h"
#include "engine/tree/folder.h"

#include <string.h>

enum {
    FEWEST_STEPS = 2,
    MOST_STEPS = 64,
    FIRST_REACH = 4, /* files; it then doubles with each step */
    MOST_REACH = 64,
    MOST_GUESSES = 4096,
    LONGEST_CHAIN = 8,
    MOST_NEXT_TRACK_MISSES = 2,
    /* What is guessed ahead takes at most this part of the cache. */
    CACHE_DIVISOR = 8,
    /* Habits may waste this part of what opens have needed, beyond one opening's worth. */
    WASTE_DIVISOR = 20,
};

#define NEXT_TRACK UINT64_MAX
#define MOST_AHEAD (16 * MIB)
#define LARGEST_WHOLE (4 * MIB)
#define FIRST_CREDIT (256 * KIB)

/* A successor is believed once it has come this often, and while the chain to it is this likely. */
static const double LEAST_COUNT = 2, LEAST_CHANCE = 0.6;

struct guess {
    struct list link;
    uint64_t key, bytes;
    uint64_t walk; /* its serial; or 0 for a habit, NEXT_TRACK or PREFETCH_SWEEP */
};

static struct trail *trails_end(struct prefetch *prefetch)
{
    return prefetch->trails + PREFETCH_TRAILS;
}

void prefetch_init(struct files *files)
{
    list_init(&files->prefetch.oldest_first);
    files->prefetch.least_steps = FEWEST_STEPS;
}

static void forget(struct prefetch *prefetch, struct guess *guess)
{
    map_remove(&prefetch->guesses, guess->key);
    list_remove(&guess->link);
    free(guess);
}

void prefetch_judge(struct prefetch *prefetch, uint64_t guessed, uint64_t used)
{
    if (guessed)
        prefetch->least_steps = 2 * used < guessed ? MIN(2 * prefetch->least_steps, MOST_STEPS)
                                                   : MAX(prefetch->least_steps / 2, FEWEST_STEPS);
}

static void end_walk(struct prefetch *prefetch, struct trail *trail)
{
    prefetch_judge(prefetch, trail->guessed, trail->used);
    trail->serial = ++prefetch->last_serial;
    trail->guessed = trail->used = 0;
}

static void leave(struct prefetch *prefetch, struct trail *trail)
{
    end_walk(prefetch, trail);
    walk_clear(&trail->walk);
    entries_release(trail->entries);
    trail->entries = NULL;
    trail->reads_whole = false;
}

void prefetch_close(struct files *files)
{
    struct prefetch *prefetch = &files->prefetch;

    for (struct trail *trail = prefetch->trails; trail < trails_end(prefetch); trail++)
        leave(prefetch, trail);
    list_for_each(link, &prefetch->oldest_first)
        forget(prefetch, container_of(link, struct guess, link));
    map_clear(&prefetch->guesses);
    sweep_close(&prefetch->sweep);
}

bool prefetch_has_room(const struct files *files)
{
    uint64_t limit = bandwidth_flight_limit(&files->fetcher->bandwidth);

    return upstream_spare_slots(files->upstream) > 1 &&
           files->fetcher->bandwidth.in_flight <
               (list_is_empty(&files->fetcher->readahead.viewing) ? 2 * limit : limit / 2);
}

bool prefetch_may_queue(const struct files *files)
{
    const struct fetcher *fetcher = files->fetcher;
    size_t slots = upstream_slots(files->upstream);

    if (!list_is_empty(&fetcher->readahead.viewing) || slots <= 2)
        return prefetch_has_room(files);
    return list_length(&files->upstream->requests) < 2 * slots &&
           fetcher->bandwidth.in_flight < 2 * bandwidth_flight_limit(&fetcher->bandwidth);
}

uint64_t prefetch_room(const struct files *files)
{
    return MIN(MOST_AHEAD, files->core->config->cache_size / CACHE_DIVISOR);
}

uint64_t prefetch_bytes_of(const struct node *node, bool reads_whole)
{
    uint64_t size = (uint64_t)node->attributes.size;

    return reads_whole && size <= LARGEST_WHOLE ? size : reader_opening_bytes(size);
}

static void remember(struct prefetch *prefetch, uint64_t key, uint64_t bytes, uint64_t walk)
{
    struct guess *guess = memory_new(struct guess);

    if (prefetch->guesses.count == MOST_GUESSES)
        forget(prefetch, container_of(prefetch->oldest_first.next, struct guess, link));
    *guess = (struct guess){.key = key, .bytes = bytes, .walk = walk};
    map_put(&prefetch->guesses, key, guess);
    list_append(&prefetch->oldest_first, &guess->link);
    prefetch->files++;
    prefetch->bytes += bytes;
}

bool prefetch_expect_next_track(struct files *files, uint64_t key)
{
    files->prefetch.next_track = key;
    return files->prefetch.next_track_misses++ < MOST_NEXT_TRACK_MISSES;
}

void prefetch_note_next_track(struct files *files, uint64_t key, uint64_t bytes)
{
    if (!map_get(&files->prefetch.guesses, key))
        remember(&files->prefetch, key, bytes, NEXT_TRACK);
}

bool prefetch_may_guess(const struct files *files, uint64_t key, uint64_t size)
{
    double due = 0, period = 0;

    return block_count(size) <= STREAM_MAX_BLOCKS &&
           !upstream_timetable(files->upstream, key, &due, &period) &&
           !cache_find_fallback(files->cache, key);
}

/* Fetches the first `bytes` of a file that is not cached, and returns true; or has one that is
 * cached but past its ttl checked. */
static bool guess_at(struct files *files, const char *url, uint64_t size, uint64_t bytes,
                     uint64_t walk)
{
    uint64_t key = names_key(files->core, url);
    const struct object *object = cache_find(files->cache, key);

    if ((files->fetcher->guesses_are_linear && bytes < size && !object) ||
        map_get(&files->prefetch.guesses, key) || !prefetch_may_guess(files, key, size) ||
        (object && (object->opened || freshness_left(files->core, object->summary.checked_at) > 0)))
        return false;
    struct open_object *opened = open_object_acquire(files->fetcher, url, size, false);

    opened->check_once_loaded = object != NULL;
    if (!object) {
        fetch_guess(opened, 0, block_count(bytes));
        remember(&files->prefetch, key, bytes, walk);
    }
    open_object_release(opened);
    return !object;
}

bool prefetch_guess(struct files *files, const struct node *node, uint64_t bytes, uint64_t walk)
{
    char *url = node_url(files->tree, node);
    const struct object *object = cache_find(files->cache, names_key(files->core, url));
    /* The listing will most likely confirm it. */
    bool listed = object && node_is_listed_unchanged(node, object->summary.checked_at) &&
                  !files->tree->lists_local_times;
    bool guessed = !listed && guess_at(files, url, (uint64_t)node->attributes.size, bytes, walk);

    free(url);
    return guessed;
}

static uint64_t inode_at(const void *context, size_t index)
{
    return ((const struct entries *)context)->nodes[index]->number;
}

static const char *name_at(const void *context, size_t index)
{
    const struct node *node = ((const struct entries *)context)->nodes[index];

    return node->attributes.kind == ENTRY_FOLDER || node->attributes.size == 0 || node->gone
               ? NULL
               : node->name;
}

static struct trail *find_trail(struct prefetch *prefetch, const struct entries *entries)
{
    for (struct trail *trail = prefetch->trails; trail < trails_end(prefetch); trail++)
        if (entries && trail->entries == entries)
            return trail;
    return NULL;
}

static struct trail *enter(struct prefetch *prefetch, struct entries *entries)
{
    struct trail *trail = find_trail(prefetch, entries);

    if (!trail) {
        trail = prefetch->trails;
        for (struct trail *other = trail; other < trails_end(prefetch); other++)
            trail = other->visited < trail->visited ? other : trail;
        leave(prefetch, trail);
        trail->entries = entries;
        entries->references++;
    }
    trail->visited = ++prefetch->opens;
    return trail;
}

static void guess_in_order(struct files *files, struct trail *trail,
                           const struct walk_folder *folder, size_t index, unsigned steps)
{
    unsigned most = MAX(MOST_REACH, 2 * upstream_slots(files->upstream));
    unsigned reach =
        MIN((unsigned)FIRST_REACH << MIN(steps - files->prefetch.least_steps, 8), most);
    uint64_t room = prefetch_room(files);

    for (; reach && prefetch_may_queue(files) && walk_next(&trail->walk, folder, &index); reach--) {
        const struct node *node = trail->entries->nodes[index];

        /* Its size is on its way; see attribute_fetch.c. */
        if (node->attributes.size <= 0)
            continue;
        uint64_t bytes = prefetch_bytes_of(node, trail->reads_whole);

        if (bytes > room)
            return;
        room -= bytes;
        trail->guessed += prefetch_guess(files, node, bytes, trail->serial);
    }
}

static void follow_walk(struct files *files, struct node *opened)
{
    struct prefetch *prefetch = &files->prefetch;
    struct entries *entries = opened->parent->folder->entries;
    struct node **place = entries_find(entries, opened->name);

    if (!place)
        return;
    size_t index = (size_t)(place - entries->nodes);
    struct trail *trail = enter(prefetch, entries);
    const struct walk_folder folder = {entries->count, name_at, entries, inode_at};
    unsigned steps = walk_note_open(&trail->walk, &folder, index);

    if (!steps)
        end_walk(prefetch, trail);
    if (steps >= prefetch->least_steps && upstream_invites_guesses(files->upstream))
        guess_in_order(files, trail, &folder, index, steps);
    sweep_note_open(files, opened, &trail->walk);
}

static void follow_habits(struct files *files, uint64_t key)
{
    struct prefetch *prefetch = &files->prefetch;
    const struct habits *habits = &files->history.habits;
    const struct habit *habit = habits_find(habits, key);
    double chance = 1;

    for (unsigned depth = 0; habit && depth < LONGEST_CHAIN && prefetch_has_room(files); depth++) {
        const struct habit_link *link = habit->links;

        if (link->count < LEAST_COUNT || (chance *= link->count / habit->followed) < LEAST_CHANCE)
            return;
        habit = habits_find(habits, link->key);
        if (!habit || !*habit->name || !habit->size)
            return;
        uint64_t bytes = reader_opening_bytes(habit->size);

        if (prefetch->habit_bytes - prefetch->habit_used + bytes >
            FIRST_CREDIT + prefetch->missed_bytes / WASTE_DIVISOR + prefetch->habit_used / 2)
            return;
        char *url = text_format("%s%s", files->core->names.root_url, habit->name);

        /* The cache may have served another URL when this was learned. */
        if (names_key(files->core, url) == habit->key &&
            guess_at(files, url, habit->size, bytes, 0))
            prefetch->habit_bytes += bytes;
        free(url);
    }
}

void prefetch_note_open(struct files *files, struct node *node, bool cold)
{
    if (!files->core->config->prefetch || node->attributes.size <= 0 || !node->parent->folder)
        return;
    uint64_t key = node_key(files->tree, node);

    if (key == files->prefetch.next_track)
        files->prefetch.next_track_misses = 0;
    if (cold && !map_get(&files->prefetch.guesses, key))
        files->prefetch.missed_bytes += reader_opening_bytes((uint64_t)node->attributes.size);
    follow_walk(files, node);
    if (upstream_invites_guesses(files->upstream))
        follow_habits(files, key);
}

bool prefetch_claim(struct files *files, uint64_t key)
{
    struct prefetch *prefetch = &files->prefetch;
    struct guess *guess = map_get(&prefetch->guesses, key);
    struct object *object = cache_find(files->cache, key);
    /* It may have been evicted, and fetched again by this open. */
    bool right = guess && object && object->guessed;

    if (right) {
        object->guessed = false;
        prefetch->used_files++;
        prefetch->used_bytes += guess->bytes;
        prefetch->habit_used += guess->walk ? 0 : guess->bytes;
        for (struct trail *trail = prefetch->trails; trail < trails_end(prefetch); trail++)
            trail->used += trail->entries && trail->serial == guess->walk;
    }
    if (guess)
        forget(prefetch, guess);
    return right;
}

void prefetch_note_close(const struct handle *handle)
{
    const struct folder *folder = handle->node->parent->folder;
    struct trail *trail = folder ? find_trail(&handle->files->prefetch, folder->entries) : NULL;
    uint64_t size = handle->consumer.reader.size;

    if (trail && size > reader_opening_bytes(size))
        trail->reads_whole = handle->files->prefetch.sweep.reads_whole =
            handle->consumer.reader.total.bytes >= size;
}
