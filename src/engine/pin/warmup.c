#include "engine/pin/warmup.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/units.h"
#include "engine/fetch/open_object.h"
#include "engine/pin/pin_refresh.h"
#include "engine/pin/scrub.h"
#include "engine/tree/attribute_fetch.h"
#include "engine/tree/folder.h"

#include <errno.h>
#include <string.h>

/* So many files are always under way. More are while they are small, and so cost only round trips.
 */
enum { FEWEST_SLOTS = 6, MOST_TRIES = 3 };

/* The outages that a slot or the walk has waited out since it last got further. */
struct waits {
    unsigned count;
    uint64_t progress;
};

/* What the index, its log and the pins' copy of it take besides, at most. */
enum { INDEX_BYTES_PER_WARMUP = 96 * 1024 };

/* What a reply's headers usually take. */
enum { HEADER_BYTES_PER_FILE = 300 };

struct slot {
    struct waiter waiter;
    struct warmup *warmup;
    struct node *listed; /* the file under way, or NULL */
    struct opening opening;
    bool running, open;
    unsigned tries;
    struct waits waits;
    uint64_t cached_before;
};

struct warmup {
    struct pinning *pinning;
    struct list link;
    enum warmup_kind kind;
    warmup_done_fn *done;
    void *owner;
    struct waiter waiter;
    struct tree_walk walk;
    struct waits waits;
    char **names; /* the saved name of each of the walk's paths */
    struct slot *slots;
    size_t slot_count;
    size_t filling_files; /* in the slots */
    bool starting_slots;
    size_t next_file;
    unsigned busy; /* the walk, slots and saves that have not ended */
    struct warmup_progress progress;
    double started_at;
    uint64_t index_failures; /* the store's count at the start */
    bool walked, stopped;
    bool pinned; /* it has made its paths pins */
    int result;  /* the first failure */
    struct error error;
};

static void finish(struct warmup *warmup)
{
    if (warmup->done)
        warmup->done(warmup->owner, warmup, warmup->result, &warmup->error);
    for (size_t i = 0; i < warmup->walk.path_count; i++)
        free(warmup->names[i]);
    free(warmup->names);
    free(warmup->slots);
    tree_walk_clear(warmup->pinning->tree, &warmup->walk);
    free(warmup);
}

static void on_synced(void *owner, int result)
{
    struct warmup *warmup = owner;

    if (result < 0)
        warmup->result = error_set(&warmup->error, result,
                                   "cannot sync the cache to its disk: %s (mount it again, and "
                                   "repeat the pin)",
                                   strerror(-result));
    else if (store_index_failures(warmup->pinning->core->store) != warmup->index_failures)
        warmup->result = error_set(
            &warmup->error, -EIO,
            "cannot write the cache's index (see that its disk has room, and repeat the pin)");
    finish(warmup);
}

/* A pin is reported only once it would outlast a power cut. Tidying has usually synced it already,
 * and then this costs nothing. */
static void on_tidied(void *owner, int result)
{
    struct warmup *warmup = owner;

    (void)result;
    if (warmup->kind == WARMUP_PIN && warmup->result == 0) {
        folder_save_all(warmup->pinning->tree);
        store_sync(warmup->pinning->core->store, on_synced, warmup);
    } else {
        finish(warmup);
    }
}

static void leave(struct warmup *warmup)
{
    if (--warmup->busy > 0)
        return;
    list_remove(&warmup->link);
    if (warmup->result == -EHOSTUNREACH && warmup->kind != WARMUP_FETCH)
        pin_refresh_on_return(warmup->pinning);
    pin_refresh_tidy(warmup->pinning, NULL, on_tidied, warmup);
}

/* Parks the waiter if an outage has interrupted the warm-up. One that has never got through fails,
 * since whoever started it had better be told. So does a file that hangs each time, which looks
 * like an outage too. */
static bool waits_out(const struct warmup *warmup, struct waiter *waiter, struct waits *waits,
                      uint64_t progress)
{
    struct upstream *upstream = warmup->pinning->upstream;

    *waits = (struct waits){progress > waits->progress ? 1 : waits->count + 1, progress};
    return waits->count < MOST_TRIES && upstream_heard_at(upstream) > warmup->started_at &&
           upstream_await_return(upstream, waiter) == -EINPROGRESS;
}

/* Where it is the data limit that keeps the servers out of reach, the error says so. */
static int blame_data_limit(struct warmup *warmup, int result)
{
    const struct core *core = warmup->pinning->core;

    if (result != -EHOSTUNREACH || !data_plan_is_spent(core))
        return result;
    return data_plan_explain(
        core, warmup->pinned ? "the pin stays, but is not complete" : "not all of it is cached",
        &warmup->error);
}

static void fail_file(struct warmup *warmup, const struct node *node, int result)
{
    char *path = node_path(node, false);

    if (warmup->result == 0) {
        error_format(&warmup->error, "%s: %s%s", *path ? path : ".",
                     tree_walk_explain(warmup->pinning->tree, result),
                     warmup->pinned ? " (the pin stays, and is completed when that is possible)"
                                    : "");
        warmup->result = blame_data_limit(warmup, result);
    }
    /* Any other file would fail the same way. */
    warmup->stopped |=
        result == -ESHUTDOWN || upstream_health(warmup->pinning->upstream) == HEALTH_DOWN;
    free(path);
}

static struct object *object_of(const struct warmup *warmup, const struct node *node)
{
    return cache_find(warmup->pinning->cache, node_key(warmup->pinning->tree, node));
}

static bool is_up_to_date(const struct warmup *warmup, const struct node *node)
{
    const struct object *object = object_of(warmup, node);
    const struct attributes *attributes = &node->attributes;

    if (!object || object->summary.cached != (uint64_t)attributes->size ||
        object->summary.size != object->summary.cached || !object->summary.pinned ||
        cache_find_fallback(warmup->pinning->cache, object->summary.key))
        return false;
    /* With no network, what is cached is the best there is. */
    return warmup->pinning->core->config->offline ||
           (warmup->kind == WARMUP_UPDATE && attributes->listed_mtime != ATTRIBUTES_NO_TIME &&
            !node_has_moved_on(node, object->summary.checked_at) &&
            !(warmup->pinning->upstream->is_signed &&
              object->summary.checked_at <= warmup->pinning->core->freshness.doubted_at));
}

/* A player or a program's read-ahead must still find a connection, and a share of the link. */
static bool has_room_for_next(const struct warmup *warmup)
{
    const struct fetcher *fetcher = warmup->pinning->files->fetcher;

    if (warmup->stopped || warmup->next_file == warmup->walk.files.count)
        return false;
    uint64_t size = (uint64_t)warmup->walk.files.nodes[warmup->next_file]->attributes.size;

    return warmup->filling_files < FEWEST_SLOTS ||
           (list_is_empty(&fetcher->readahead.viewing) &&
            list_is_empty(&fetcher->readahead.wanting) && size == reader_opening_bytes(size) &&
            fetcher->bandwidth.in_flight < 2 * bandwidth_flight_limit(&fetcher->bandwidth));
}

static bool take_file(struct slot *slot)
{
    struct warmup *warmup = slot->warmup;

    while (has_room_for_next(warmup)) {
        struct node *node = warmup->walk.files.nodes[warmup->next_file++];
        const struct object *object = object_of(warmup, node);

        if (!is_up_to_date(warmup, node)) {
            slot->listed = node;
            warmup->filling_files++;
            slot->tries = 0;
            slot->waits = (struct waits){0};
            slot->cached_before = object && object->summary.size == (uint64_t)node->attributes.size
                                      ? object->summary.cached
                                      : 0;
            return true;
        }
        warmup->progress.done_files++;
        warmup->progress.done_bytes += (uint64_t)node->attributes.size;
    }
    return false;
}

static uint64_t cached_by(const struct slot *slot)
{
    const struct open_object *opened =
        slot->listed && slot->open ? slot->opening.handle->consumer.opened : NULL;

    return opened ? MIN(opened->object->summary.cached, (uint64_t)slot->listed->attributes.size)
                  : 0;
}

/* Only now that it is whole do programs get to see a new version. */
static void publish(const struct slot *slot, struct open_object *opened)
{
    struct node **place = entries_find(slot->listed->parent->folder->entries, slot->listed->name);
    struct object_summary *summary = &opened->object->summary;
    bool replaced = cache_complete(opened->fetcher->cache, opened->object);

    if (place && (*place)->attributes.kind == ENTRY_FILE &&
        (replaced || (*place)->attributes.size != opened->version.size)) {
        attribute_fetch_learn(*place, &opened->version, false);
        summary->checked_at = MAX(summary->checked_at, (*place)->attributes.noticed_at);
    }
}

static int bring_file(struct slot *slot)
{
    struct pinning *pinning = slot->warmup->pinning;
    struct opening *opening = &slot->opening;
    const struct node *listed = slot->listed;
    int result = 0;

    if (!opening->node) {
        *opening =
            (struct opening){.node = node_create(listed->parent, listed->name, &listed->attributes),
                             .kind = OPEN_INTERNAL};
        waiter_start_over(&slot->waiter);
    }
    if (!slot->open) {
        int64_t usual = freshness_demand(pinning->core, slot->warmup->walk.since);

        result = file_open(pinning->files, &slot->waiter, opening);
        freshness_demand(pinning->core, usual);
        slot->open = result == 0;
        if (slot->open && opening->handle->consumer.opened)
            result = cache_pin(pinning->cache, opening->handle->consumer.opened->object, true);
    }
    if (result == 0)
        result = file_fill(&slot->waiter, opening->handle);
    if (result == 0 && opening->handle->consumer.opened)
        publish(slot, opening->handle->consumer.opened);
    return result;
}

static void close_file(struct slot *slot)
{
    slot->warmup->progress.downloaded_bytes +=
        excess(cached_by(slot), slot->opening.cold ? 0 : slot->cached_before);
    slot->cached_before = slot->open ? cached_by(slot) : slot->cached_before;
    if (slot->open)
        file_close(slot->opening.handle);
    node_release(slot->opening.node);
    slot->opening = (struct opening){0};
    slot->open = false;
}

static void end_file(struct slot *slot, int result)
{
    struct warmup *warmup = slot->warmup;

    if (result == -ESTALE && ++slot->tries < MOST_TRIES)
        return;
    if (result < 0) {
        fail_file(warmup, slot->listed, result);
    } else {
        warmup->progress.done_files++;
        warmup->progress.done_bytes += (uint64_t)slot->listed->attributes.size;
    }
    slot->listed = NULL;
    warmup->filling_files--;
}

static void start_idle_slots(struct warmup *warmup);

static void run_slot(struct waiter *waiter)
{
    struct slot *slot = container_of(waiter, struct slot, waiter);

    while (slot->listed || take_file(slot)) {
        int result = bring_file(slot);

        if (result == -EINPROGRESS) {
            start_idle_slots(slot->warmup);
            return;
        }
        close_file(slot);
        if (result == -EHOSTUNREACH &&
            waits_out(slot->warmup, waiter, &slot->waits, slot->cached_before))
            return;
        end_file(slot, result);
    }
    slot->running = false;
    leave(slot->warmup);
}

/* The caller is busy, so the warm-up cannot end meanwhile. */
static void start_idle_slots(struct warmup *warmup)
{
    if (warmup->starting_slots)
        return;
    warmup->starting_slots = true;
    for (size_t i = 0; i < warmup->slot_count && has_room_for_next(warmup); i++) {
        struct slot *slot = &warmup->slots[i];

        if (slot->running)
            continue;
        *slot = (struct slot){{.run = run_slot, .unhurried = true}, warmup, .running = true};
        warmup->busy++;
        run_slot(&slot->waiter);
    }
    warmup->starting_slots = false;
}

static int check_fit(struct warmup *warmup)
{
    struct pinning *pinning = warmup->pinning;
    uint64_t needed = 0, room = cache_room_for_pins(pinning->cache);

    for (size_t i = 0; i < warmup->walk.files.count; i++) {
        const struct node *node = warmup->walk.files.nodes[i];
        const struct object *object = object_of(warmup, node);
        uint64_t size = MIN((uint64_t)node->attributes.size, 1024 * TIB);

        warmup->progress.bytes += size;
        if (size && !(object && object->summary.pinned))
            needed =
                MIN(needed + cache_full_charge(pinning->cache, size) + CACHE_INDEX_BYTES_PER_PIN +
                        block_count(size) * CACHE_INDEX_BYTES_PER_BLOCK,
                    UINT64_C(1) << 62);
    }
    needed += needed ? INDEX_BYTES_PER_WARMUP : 0;
    if (needed <= room || warmup->kind == WARMUP_UPDATE)
        return 0;
    struct units_text texts[] = {units_format_size(needed), units_format_size(room),
                                 units_format_size(pinning->core->config->cache_size),
                                 units_format_size(pinning->cache->pinned_bytes)};

    return error_set(
        &warmup->error, -ENOSPC,
        "does not fit: it needs %s, and %s is available (cache_size is %s, with %s pinned)",
        texts[0].text, texts[1].text, texts[2].text, texts[3].text);
}

/* What peers or a broadcast will bring cannot be foreseen, so with them the warm-up has its try. */
static int check_data_limit(struct warmup *warmup)
{
    const struct pinning *pinning = warmup->pinning;
    uint64_t needed = 0;
    struct error problem;

    if (warmup->kind == WARMUP_UPDATE || !upstream_has_only_servers(pinning->upstream))
        return 0;
    for (size_t i = 0; i < warmup->walk.files.count; i++) {
        const struct node *node = warmup->walk.files.nodes[i];
        const struct object *object = object_of(warmup, node);
        uint64_t size = (uint64_t)node->attributes.size;
        uint64_t lacking =
            size - (object && object->summary.size == size ? object->summary.cached : 0);

        needed += lacking ? lacking + HEADER_BYTES_PER_FILE : 0;
    }
    if (needed <= data_plan_left(pinning->core))
        return 0;
    error_format(&problem, "does not fit: it needs %s of downloads",
                 units_format_size(needed).text);
    return data_plan_explain(pinning->core, problem.text, &warmup->error);
}

static void on_pins_saved(void *owner, int result)
{
    struct warmup *warmup = owner;

    if (result < 0 && warmup->result == 0)
        warmup->result =
            error_set(&warmup->error, result, "cannot save the pins: %s", strerror(-result));
    leave(warmup);
}

static void save_pins(struct warmup *warmup)
{
    struct pinning *pinning = warmup->pinning;
    const struct node_list *held = &warmup->walk.held;

    for (size_t i = 0; i < warmup->walk.path_count; i++)
        pins_add(&pinning->cache->pins, warmup->names[i]);
    /* Also for a pin that was there: a round that walked before this one would take the files that
     * are new since then for removed ones. */
    pinning->cache->pins.changes++;
    warmup->pinned = true;
    warmup->busy++;
    pins_save(&pinning->cache->pins, pinning->core->store, on_pins_saved, warmup);
    /* Their listings are now to be kept for good. */
    folder_mark_unsaved(pinning->tree->root->folder);
    for (size_t i = 0; i < held->count; i++)
        if (held->nodes[i]->folder)
            folder_mark_unsaved(held->nodes[i]->folder);
    pinning->cache->pins_changed = true;
}

static void start_slots(struct warmup *warmup)
{
    const struct node_list *files = &warmup->walk.files;

    if (warmup->kind == WARMUP_PIN)
        save_pins(warmup);
    if (warmup->walk.unanswered)
        fail_file(warmup, warmup->walk.unanswered, -EHOSTUNREACH);
    /* What is here already must not be evicted for the files before it. */
    for (size_t i = 0; i < files->count; i++) {
        struct object *object = object_of(warmup, files->nodes[i]);
        const struct attributes *attributes = &files->nodes[i]->attributes;

        if (object && object->summary.size == (uint64_t)attributes->size &&
            !node_has_moved_on(files->nodes[i], object->summary.checked_at))
            cache_pin(warmup->pinning->cache, object, true);
    }
    warmup->progress.files = files->count;
    /* A slot also waits for the disk, so it takes more of them than requests to keep those busy. */
    warmup->slot_count =
        MIN(files->count, MAX(3 * upstream_slots(warmup->pinning->upstream) / 2, FEWEST_SLOTS));
    warmup->slots = memory_zeroed(warmup->slot_count + 1, sizeof(*warmup->slots));
    start_idle_slots(warmup);
}

static void run_walk(struct waiter *waiter)
{
    struct warmup *warmup = container_of(waiter, struct warmup, waiter);

    /* `pin` must not vouch for blocks that a power cut may have damaged. */
    if (warmup->kind == WARMUP_PIN && !warmup->stopped &&
        scrub_await(warmup->pinning, waiter, NULL) == -EINPROGRESS)
        return;
    int result = warmup->stopped || warmup->pinning->core->closing
                     ? -ECANCELED
                     : tree_walk_run(warmup->pinning->tree, waiter, &warmup->walk, &warmup->error);

    if (result == -EHOSTUNREACH)
        waiter_start_over(waiter);
    if (result == -EINPROGRESS ||
        (result == -EHOSTUNREACH &&
         waits_out(warmup, waiter, &warmup->waits, warmup->walk.held.count)))
        return;
    warmup->progress.walking = false;
    warmup->walked = result == 0;
    warmup->result = result < 0 ? blame_data_limit(warmup, result) : check_fit(warmup);
    if (warmup->result == 0)
        warmup->result = check_data_limit(warmup);
    if (warmup->result == 0)
        start_slots(warmup);
    leave(warmup);
}

struct warmup *warmup_start(struct pinning *pinning, enum warmup_kind kind, char **paths,
                            size_t count, warmup_done_fn *done, void *owner)
{
    struct warmup *warmup = memory_new(struct warmup);

    warmup->pinning = pinning;
    warmup->kind = kind;
    warmup->started_at = clock_seconds();
    warmup->index_failures = store_index_failures(pinning->core->store);
    warmup->done = done;
    warmup->owner = owner;
    warmup->walk = (struct tree_walk){
        .paths = paths, .path_count = count, .deep = true, .lenient = kind == WARMUP_UPDATE};
    if (kind == WARMUP_PIN && !pinning->core->config->offline)
        warmup->walk.since = clock_wall_ms();
    warmup->names = memory_zeroed(count, sizeof(*warmup->names));
    for (size_t i = 0; i < count; i++)
        warmup->names[i] = names_saved_of_path(pinning->core, paths[i]);
    warmup->progress.walking = true;
    warmup->busy = 1;
    list_append(&pinning->warmups, &warmup->link);
    waiter_post(pinning->core, &warmup->waiter, run_walk);
    return warmup;
}

static void stop(struct warmup *warmup)
{
    warmup->stopped = true;
    if (!warmup->busy)
        return;
    warmup->busy++;
    waiter_cancel(&warmup->waiter);
    for (size_t i = 0; i < warmup->slot_count; i++)
        waiter_cancel(&warmup->slots[i].waiter);
    leave(warmup);
}

void warmup_cancel(struct warmup *warmup)
{
    warmup->done = NULL;
    stop(warmup);
}

static bool has_lost_a_pin(const struct warmup *warmup)
{
    for (size_t i = 0; warmup->pinned && i < warmup->walk.path_count; i++)
        if (!pins_cover(&warmup->pinning->cache->pins, warmup->names[i]))
            return true;
    return false;
}

void warmup_stop_unpinned(struct pinning *pinning)
{
    list_for_each(link, &pinning->warmups) {
        struct warmup *warmup = container_of(link, struct warmup, link);

        if (has_lost_a_pin(warmup)) {
            warmup->pinned = false;
            warmup->result = error_set(&warmup->error, -ECANCELED, "stopped by unpin");
            stop(warmup);
        }
    }
}

struct warmup_progress warmup_progress(const struct warmup *warmup)
{
    struct warmup_progress progress = warmup->progress;

    if (progress.walking)
        progress.files = warmup->walk.files.count;
    for (size_t i = 0; i < warmup->slot_count; i++) {
        const struct slot *slot = &warmup->slots[i];

        if (!slot->listed)
            continue;
        progress.done_bytes += slot->open ? cached_by(slot) : slot->cached_before;
        progress.downloaded_bytes +=
            excess(cached_by(slot), slot->opening.cold ? 0 : slot->cached_before);
    }
    return progress;
}

bool warmup_take_findings(struct warmup *warmup, struct warmup_findings *findings)
{
    if (!warmup->walked)
        return false;
    *findings = (struct warmup_findings){.doubts = warmup->walk.doubts};
    warmup->walk.doubts = (struct pins){0};
    /* An empty file needs no object. */
    for (size_t i = 0; i < warmup->walk.files.count; i++)
        if (warmup->walk.files.nodes[i]->attributes.size)
            map_put(&findings->keys, node_key(warmup->pinning->tree, warmup->walk.files.nodes[i]),
                    warmup);
    return true;
}

bool warmup_covers(const struct pinning *pinning, const char *name)
{
    list_for_each(link, &pinning->warmups) {
        const struct warmup *warmup = container_of(link, struct warmup, link);

        for (size_t i = 0; i < warmup->walk.path_count; i++)
            if (names_is_within(name, warmup->names[i]))
                return true;
    }
    return false;
}
