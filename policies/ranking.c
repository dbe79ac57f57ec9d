#include "policies/ranking.h"

#include "base/memory.h"
#include "base/numbers.h"

#include <string.h>

/* Tiny objects that are put back round after round would otherwise make every round longer. */
enum { REFILL_REACH = 16 };

/* A heap keeps this much room however short it gets. */
enum { SPARE_ROOM = 64 };

static int floor_log2(uint64_t value)
{
    return 63 - __builtin_clzll(value | 1);
}

/* 2 log2(uses), rounded down. One use or less is level 0. */
static uint8_t level_of(tally count)
{
    return (uint8_t)floor_log2((uint64_t)count * count / ((uint64_t)TALLY_ONE * TALLY_ONE));
}

static int band_of(uint64_t size)
{
    return floor_log2(size) / 2;
}

static bool goes_before(const struct ranking *ranking, uint32_t first, uint32_t second)
{
    const struct ranked *a = &ranking->objects[first], *b = &ranking->objects[second];

    if (a->stamp.group != b->stamp.group)
        return a->stamp.group < b->stamp.group;
    if (a->count != b->count)
        return a->count < b->count;
    if (a->size != b->size)
        return a->size < b->size;
    return a->stamp.slot < b->stamp.slot;
}

static void put(struct ranking *ranking, uint32_t *heap, uint32_t place, uint32_t index)
{
    heap[place] = index;
    ranking->objects[index].place = place;
}

/* Fills the hole at `place` with an object that belongs there or above. */
static void rise(struct ranking *ranking, uint32_t *heap, uint32_t place, uint32_t index)
{
    for (; place > 0 && goes_before(ranking, index, heap[(place - 1) / 2]); place = (place - 1) / 2)
        put(ranking, heap, place, heap[(place - 1) / 2]);
    put(ranking, heap, place, index);
}

static void enter_class(struct ranking *ranking, uint32_t index)
{
    struct ranked *object = &ranking->objects[index];
    int band = band_of(object->size);
    struct ranking_class *cell = &ranking->classes[object->level][band];

    if (cell->length == cell->room) {
        cell->room += cell->room / 2 + 4;
        cell->heap = memory_resize(cell->heap, cell->room, sizeof(*cell->heap));
    }
    rise(ranking, cell->heap, cell->length++, index);
    ranking->filled_bands[object->level] |= UINT32_C(1) << band;
    object->is_evictable = true;
}

/* The last object of a heap is nearly always among its newest, so the hole goes straight down. */
static void leave_class(struct ranking *ranking, uint32_t index)
{
    struct ranked *object = &ranking->objects[index];
    int band = band_of(object->size);
    struct ranking_class *cell = &ranking->classes[object->level][band];
    uint32_t *heap = cell->heap, length = --cell->length, place = object->place;

    for (uint32_t child; (child = 2 * place + 1) < length; place = child) {
        child += child + 1 < length && goes_before(ranking, heap[child + 1], heap[child]);
        put(ranking, heap, place, heap[child]);
    }
    if (place < length)
        rise(ranking, heap, place, heap[length]);
    if (length == 0)
        ranking->filled_bands[object->level] &= ~(UINT32_C(1) << band);
    if (cell->room > 4 * length + SPARE_ROOM) {
        cell->room /= 2;
        cell->heap = memory_resize(heap, cell->room, sizeof(*heap));
    }
    object->is_evictable = false;
}

void ranking_protect(struct ranking *ranking, uint32_t index, bool protect)
{
    if (protect && ranking->objects[index].is_evictable)
        leave_class(ranking, index);
    else if (!protect && !ranking->objects[index].is_evictable)
        enter_class(ranking, index);
}

void ranking_clear(struct ranking *ranking)
{
    for (int level = 0; level < RANKING_LEVELS; level++)
        for (int band = 0; band < RANKING_BANDS; band++)
            free(ranking->classes[level][band].heap);
    timeline_clear(&ranking->timeline);
    free(ranking->objects);
    free(ranking->victims);
    memset(ranking, 0, sizeof(*ranking));
}

/* Renumbering keeps the order of stamps, so the heaps stay as they are. */
static struct stamp take_stamp(struct ranking *ranking, uint64_t now)
{
    struct timeline *timeline = &ranking->timeline;

    if (timeline_is_full(timeline)) {
        for (size_t i = 0; i < ranking->end; i++) {
            struct stamp *stamp = &ranking->objects[i].stamp;

            if (ranking->objects[i].is_present)
                *stamp = (struct stamp){timeline_rank(timeline, stamp->slot),
                                        timeline_rank(timeline, stamp->group)};
        }
        timeline_compact(timeline);
    }
    return timeline_add(timeline, now);
}

void ranking_add(struct ranking *ranking, uint32_t index, uint64_t size, tally count, uint64_t now)
{
    struct ranked object = {.size = size,
                            .stamp = take_stamp(ranking, now),
                            .count = count,
                            .level = level_of(count),
                            .is_present = true};

    if (index >= ranking->room)
        ranking->objects = memory_grow(ranking->objects, &ranking->room, index + 1, sizeof(object));
    while (ranking->end <= index)
        ranking->objects[ranking->end++] = (struct ranked){0};
    ranking->objects[index] = object;
    ranking->level_counts[object.level]++;
    ranking->band_counts[band_of(size)]++;
    ranking->bytes += size;
}

void ranking_remove(struct ranking *ranking, uint32_t index)
{
    struct ranked *object = &ranking->objects[index];

    ranking_protect(ranking, index, true);
    timeline_remove(&ranking->timeline, object->stamp);
    ranking->level_counts[object->level]--;
    ranking->band_counts[band_of(object->size)]--;
    ranking->bytes -= object->size;
    object->is_present = false;
}

void ranking_touch(struct ranking *ranking, uint32_t index, tally count, uint64_t now)
{
    struct ranked before = ranking->objects[index];

    ranking_remove(ranking, index);
    ranking_add(ranking, index, before.size, count, now);
    ranking_protect(ranking, index, !before.is_evictable);
}

void ranking_resize(struct ranking *ranking, uint32_t index, uint64_t size)
{
    struct ranked *object = &ranking->objects[index];
    bool was_protected = !object->is_evictable;

    if (size == object->size)
        return;
    ranking_protect(ranking, index, true);
    ranking->band_counts[band_of(object->size)]--;
    ranking->band_counts[band_of(size)]++;
    ranking->bytes += size - object->size;
    object->size = size;
    ranking_protect(ranking, index, was_protected);
}

static void empty_class(struct ranking_class *cell)
{
    cell->length = 0;
    if (cell->room > SPARE_ROOM) {
        free(cell->heap);
        *cell = (struct ranking_class){0};
    }
}

/* Nearly every object that was used twice changes its class, so all are filed afresh. */
void ranking_age(struct ranking *ranking)
{
    for (int level = 0; level < RANKING_LEVELS; level++) {
        for (uint32_t bands = ranking->filled_bands[level]; bands; bands &= bands - 1)
            empty_class(&ranking->classes[level][__builtin_ctz(bands)]);
        ranking->filled_bands[level] = 0;
        ranking->level_counts[level] = 0;
    }
    for (uint32_t index = 0; index < ranking->end; index++) {
        struct ranked *object = &ranking->objects[index];

        if (!object->is_present)
            continue;
        object->count = tally_age(object->count, 1);
        object->level = level_of(object->count);
        ranking->level_counts[object->level]++;
        if (object->is_evictable)
            enter_class(ranking, index);
    }
}

/* A round's scoring. An object's distance is the sum of three terms, one for how far each rank is
 * from the top; r = 1 - distance^(1/p), so the most distant leaves first. */
struct terms {
    const struct blend *blend;
    double levels[RANKING_LEVELS], bands[RANKING_BANDS];
};

static double term(const struct blend *blend, double weight, uint32_t from_top)
{
    return weight * from_top * (blend->p == 2 ? from_top : 1);
}

/* Equal values share the lowest of their ranks. Groups beyond the last object are left unset. */
static void tabulate(double *terms, const struct blend *blend, double weight,
                     const uint32_t *counts, uint32_t total)
{
    for (uint32_t left = total; left > 0; left -= *counts++)
        *terms++ = term(blend, weight, left - 1);
}

static uint32_t most_distant(const struct ranking *ranking, const struct terms *terms)
{
    const struct blend *blend = terms->blend;
    uint32_t top = ranking->timeline.held - 1, best = 0;
    double oldest = term(blend, blend->recency, top), best_distance = -1;

    for (int level = 0; level < RANKING_LEVELS; level++) {
        for (uint32_t bands = ranking->filled_bands[level]; bands; bands &= bands - 1) {
            int band = __builtin_ctz(bands);
            double distance = terms->levels[level] + terms->bands[band];

            if (distance + oldest < best_distance)
                break; /* and larger sizes are nearer still */

            uint32_t index = ranking->classes[level][band].heap[0];
            uint32_t rank = timeline_rank(&ranking->timeline, ranking->objects[index].stamp.group);

            distance += term(blend, blend->recency, top - rank);
            if (distance > best_distance ||
                (distance == best_distance && goes_before(ranking, index, best))) {
                best = index;
                best_distance = distance;
            }
        }
    }
    return best;
}

/* Puts back the last victims that fit in `spare`, highest score first. Returns the new count. */
static size_t refill(struct ranking *ranking, size_t count, uint64_t spare)
{
    uint32_t *victims = ranking->victims;
    size_t first = excess(count, REFILL_REACH);

    for (size_t i = count; i-- > first;) {
        uint64_t size = ranking->objects[victims[i]].size;

        if (size > spare)
            continue;
        spare -= size;
        enter_class(ranking, victims[i]);
        memmove(victims + i, victims + i + 1, (--count - i) * sizeof(*victims));
    }
    return count;
}

size_t ranking_plan(struct ranking *ranking, const struct blend *blend, uint64_t bytes)
{
    struct terms terms = {.blend = blend};
    uint64_t freed = 0;
    size_t count = 0;

    tabulate(terms.levels, blend, blend->count, ranking->level_counts, ranking->timeline.held);
    tabulate(terms.bands, blend, blend->size, ranking->band_counts, ranking->timeline.held);
    while (freed < bytes) {
        uint32_t index = most_distant(ranking, &terms);

        leave_class(ranking, index);
        freed += ranking->objects[index].size;
        ranking->victims =
            memory_grow(ranking->victims, &ranking->victim_room, count + 1, sizeof(index));
        ranking->victims[count++] = index;
    }
    return blend->refill ? refill(ranking, count, freed - bytes) : count;
}
