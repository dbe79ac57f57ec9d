/* Recency ranks in constant time. Each use takes the next slot of a bitmap, and a rank is the
 * number of slots still held before some slot. A zeroed struct is an empty, full timeline.
 *
 * 1. Slots are handed out in rising order, so a slot's rank can only fall.
 * 2. Uses at one time form a group, named by its first slot, whose rank they all share. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { TIMELINE_LEVELS = 3, TIMELINE_LEVEL_BITS = 5 };

struct stamp {
    uint32_t slot, group;
};

struct timeline {
    uint64_t *words;
    /* For each word, then each run of 32 and of 1024 words: the slots held before it, counted
     * from the start of the next larger run. */
    uint32_t *before[TIMELINE_LEVELS];
    uint32_t word_count;
    uint32_t held;
    struct stamp next; /* for another use at `latest` */
    uint64_t latest;
};

void timeline_clear(struct timeline *timeline);

/* Whether timeline_compact() must come before the next timeline_add(). */
bool timeline_is_full(const struct timeline *timeline);

struct stamp timeline_add(struct timeline *timeline, uint64_t now);
void timeline_remove(struct timeline *timeline, struct stamp stamp);

/* Closes the gaps and makes room. The caller has first replaced every slot and group that it
 * holds by its timeline_rank(). */
void timeline_compact(struct timeline *timeline);

/* How many slots before `slot` are held. */
static inline uint32_t timeline_rank(const struct timeline *timeline, uint32_t slot)
{
    uint32_t word = slot / 64;
    uint64_t earlier = timeline->words[word] & ((UINT64_C(1) << slot % 64) - 1);
    uint32_t rank = (uint32_t)__builtin_popcountll(earlier);

    for (int level = 0; level < TIMELINE_LEVELS; level++)
        rank += timeline->before[level][word >> level * TIMELINE_LEVEL_BITS];
    return rank;
}
