/* Objects ranked by recency, use count and size, and the victims of any weighted p-norm of the
 * three ranks. pnorm-auto keeps one ranking for the real cache and one for each shadow.
 *
 * Recency ranks are exact. Counts are ranked in levels a factor of √2 apart and sizes in bands a
 * factor of 4 apart, so the lowest score of a (level, band) class is that of its oldest object,
 * and a search looks at one object a class.
 *
 * 1. The caller names objects by small indexes. A zeroed struct is an empty ranking.
 * 2. An object is added protected. It then counts in every rank but is no victim.
 * 3. At equal recency and count the smaller object scores lower, whatever the weights. */
#pragma once

#include "policies/tally.h"
#include "policies/timeline.h"

enum { RANKING_LEVELS = 24, RANKING_BANDS = 32 };

/* The `and` form. Without a weight on count or size, and without refill, it is LRU. */
struct blend {
    double recency, count, size; /* weights */
    int p;                       /* 1 or 2 */
    bool refill;
};

struct ranked {
    uint64_t size;
    struct stamp stamp;
    uint32_t place; /* in its class's heap */
    tally count;
    uint8_t level;
    bool is_present : 1, is_evictable : 1;
};

/* A binary heap of a class's evictable objects, oldest first. */
struct ranking_class {
    uint32_t *heap;
    uint32_t length, room;
};

struct ranking {
    struct ranked *objects;
    size_t end, room;
    uint64_t bytes; /* of all objects */
    struct timeline timeline;
    uint32_t level_counts[RANKING_LEVELS], band_counts[RANKING_BANDS];
    uint32_t filled_bands[RANKING_LEVELS]; /* a bit for each class with a heap that is not empty */
    struct ranking_class classes[RANKING_LEVELS][RANKING_BANDS];
    uint32_t *victims;
    size_t victim_room;
};

void ranking_clear(struct ranking *ranking);

static inline bool ranking_holds(const struct ranking *ranking, uint32_t index)
{
    return index < ranking->end && ranking->objects[index].is_present;
}

void ranking_add(struct ranking *ranking, uint32_t index, uint64_t size, tally count, uint64_t now);
void ranking_remove(struct ranking *ranking, uint32_t index);
void ranking_touch(struct ranking *ranking, uint32_t index, tally count, uint64_t now);
void ranking_resize(struct ranking *ranking, uint32_t index, uint64_t size);
void ranking_protect(struct ranking *ranking, uint32_t index, bool protect);

/* Ages every count by one step. */
void ranking_age(struct ranking *ranking);

/* Plans a round that frees `bytes`, which must be evictable, and returns how many victims it has.
 * They are in `victims`, lowest score first, and the caller must remove them. */
size_t ranking_plan(struct ranking *ranking, const struct blend *blend, uint64_t bytes);
