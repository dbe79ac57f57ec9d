#include "policies/walk.h"

#include "base/memory.h"
#include "base/random.h"

#include <ctype.h>
#include <string.h>

enum { MOST_PASSED_OVER = 64, FEWEST_FOR_ALL = 4 };

struct sorting {
    const struct walk_folder *folder;
    int (*compare)(const char *a, const char *b); /* NULL for inode numbers */
};

void walk_clear(struct walk *walk)
{
    for (size_t i = 0; i < WALK_ORDERS; i++) {
        free(walk->tracks[i].entries);
        free(walk->tracks[i].places);
    }
    free(walk->opened);
    *walk = (struct walk){0};
}

/* Case and punctuation count for nothing. */
static int compare_words(const char *a, const char *b)
{
    for (;; a++, b++) {
        while (ispunct((unsigned char)*a) || *a == ' ')
            a++;
        while (ispunct((unsigned char)*b) || *b == ' ')
            b++;
        int order = tolower((unsigned char)*a) - tolower((unsigned char)*b);

        if (order || !*a)
            return order;
    }
}

static int compare_entries(const void *left, const void *right, void *context)
{
    const struct sorting *sorting = context;
    uint32_t a = *(const uint32_t *)left, b = *(const uint32_t *)right;

    if (!sorting->compare) {
        uint64_t one = sorting->folder->inode_at(sorting->folder->context, a),
                 other = sorting->folder->inode_at(sorting->folder->context, b);

        return (one > other) - (one < other);
    }
    const char *first = sorting->folder->name_at(sorting->folder->context, a),
               *second = sorting->folder->name_at(sorting->folder->context, b);
    int order = sorting->compare(first ? first : "", second ? second : "");

    return order ? order : (a > b) - (a < b);
}

static void sort(struct walk_track *track, const struct walk_folder *folder,
                 int (*compare)(const char *, const char *))
{
    track->entries = memory_zeroed(folder->count, sizeof(uint32_t));
    track->places = memory_zeroed(folder->count, sizeof(uint32_t));
    for (uint32_t i = 0; i < folder->count; i++)
        track->entries[i] = i;
    qsort_r(track->entries, folder->count, sizeof(uint32_t), compare_entries,
            &(struct sorting){folder, compare});
    for (uint32_t i = 0; i < folder->count; i++)
        track->places[track->entries[i]] = i;
}

static const char *ending_of(const char *name)
{
    const char *dot = name ? strrchr(name, '.') : NULL;

    return dot ? dot : "";
}

unsigned walk_ending_of(const char *name)
{
    uint64_t hash = 0;

    for (const char *at = ending_of(name); *at; at++)
        hash = random_mix(hash + (unsigned char)*at);
    return (unsigned)(hash % WALK_ENDINGS);
}

static void count_files(struct walk *walk, const struct walk_folder *folder)
{
    walk->opened = memory_zeroed(folder->count, sizeof(*walk->opened));
    for (size_t i = 0; i < folder->count; i++) {
        const char *name = folder->name_at(folder->context, i);

        walk->share.files += name != NULL;
        walk->shares[walk_ending_of(name)].files += name != NULL;
    }
}

static void count_open(struct walk *walk, const struct walk_folder *folder, size_t index)
{
    struct walk_share *alike =
        &walk->shares[walk_ending_of(folder->name_at(folder->context, index))];

    walk->repeats |= walk->opened[index];
    if (walk->opened[index])
        return;
    walk->opened[index] = true;
    walk->share.opened++;
    if (++alike->opened == alike->files - alike->files / 4 && !walk->repeats)
        walk->completed = alike->opened;
}

bool walk_seems_to_want_all(const struct walk *walk, bool listed)
{
    return !walk->repeats && walk->share.opened >= FEWEST_FOR_ALL &&
           walk->share.opened >= walk->share.files / (listed ? 5 : 3);
}

static bool step(const struct walk_track *track, const struct walk_folder *folder, bool choosy,
                 size_t *index)
{
    const char *ending = ending_of(folder->name_at(folder->context, *index));
    size_t from = track->places ? track->places[*index] : *index;

    for (size_t place = from + 1; place < folder->count && place <= from + MOST_PASSED_OVER;
         place++) {
        size_t entry = track->entries ? track->entries[place] : place;
        const char *name = folder->name_at(folder->context, entry);

        if (name && (!choosy || strcmp(ending_of(name), ending) == 0)) {
            *index = entry;
            return true;
        }
    }
    return false;
}

static void follow(struct walk_track *track, const struct walk_folder *folder, size_t from,
                   size_t to)
{
    size_t next = from, next_alike = from;
    bool plain = step(track, folder, false, &next) && next == to;
    bool choosy = step(track, folder, true, &next_alike) && next_alike == to;

    track->steps = plain || choosy ? track->steps + 1 : 0;
    track->choosy = choosy && (!plain || track->choosy);
}

static const struct walk_track *best_track(const struct walk *walk)
{
    const struct walk_track *best = walk->tracks;

    for (const struct walk_track *track = walk->tracks; track < walk->tracks + WALK_ORDERS; track++)
        best = track->steps > best->steps ? track : best;
    return best;
}

unsigned walk_note_open(struct walk *walk, const struct walk_folder *folder, size_t index)
{
    walk->completed = 0;
    if (!walk->begun && folder->count <= WALK_MOST_SORTED)
        count_files(walk, folder);
    if (walk->opened && (!walk->begun || index != walk->last))
        count_open(walk, folder, index);
    if (walk->begun && index != walk->last) {
        if (!walk->sorted && folder->count <= WALK_MOST_SORTED) {
            sort(&walk->tracks[WALK_DICTIONARY], folder, compare_words);
            sort(&walk->tracks[WALK_NUMBERED], folder, strverscmp);
            sort(&walk->tracks[WALK_INODES], folder, NULL);
        }
        walk->sorted = true;
        for (size_t i = 0; i < WALK_ORDERS; i++)
            follow(&walk->tracks[i], folder, walk->last, index);
    }
    walk->begun = true;
    walk->last = index;
    return best_track(walk)->steps;
}

enum walk_order walk_order_of(const struct walk *walk)
{
    return (enum walk_order)(best_track(walk) - walk->tracks);
}

bool walk_next(const struct walk *walk, const struct walk_folder *folder, size_t *index)
{
    const struct walk_track *track = best_track(walk);

    return step(track, folder, track->choosy, index);
}
