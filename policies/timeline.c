#include "policies/timeline.h"

#include "base/memory.h"
#include "base/numbers.h"

#include <assert.h>

enum { RUN = 1 << TIMELINE_LEVEL_BITS, TOP = TIMELINE_LEVELS - 1 };

/* A slot costs under two bits, and each spare one puts off the next compaction. */
enum { SLOTS_PER_USE = 4, SPARE_SLOTS = 1024 };

static uint32_t level_length(const struct timeline *timeline, int level)
{
    return ((timeline->word_count - 1) >> level * TIMELINE_LEVEL_BITS) + 1;
}

/* `change` wraps round to subtract. */
static void count(struct timeline *timeline, uint32_t word, uint32_t change)
{
    for (int level = 0; level < TIMELINE_LEVELS; level++) {
        uint32_t *before = timeline->before[level];
        uint32_t index = word >> level * TIMELINE_LEVEL_BITS;
        uint32_t end = level_length(timeline, level);

        if (level < TOP)
            end = MIN(end, (index | (RUN - 1)) + 1);
        while (++index < end)
            before[index] += change;
    }
    timeline->held += change;
}

void timeline_clear(struct timeline *timeline)
{
    free(timeline->words);
    for (int level = 0; level < TIMELINE_LEVELS; level++)
        free(timeline->before[level]);
    *timeline = (struct timeline){0};
}

bool timeline_is_full(const struct timeline *timeline)
{
    return timeline->next.slot / 64 == timeline->word_count;
}

struct stamp timeline_add(struct timeline *timeline, uint64_t now)
{
    assert(!timeline_is_full(timeline));
    if (now > timeline->latest) {
        timeline->latest = now;
        timeline->next.group = timeline->next.slot;
    }

    struct stamp stamp = timeline->next;

    timeline->next.slot++;
    timeline->words[stamp.slot / 64] |= UINT64_C(1) << stamp.slot % 64;
    count(timeline, stamp.slot / 64, 1);
    return stamp;
}

void timeline_remove(struct timeline *timeline, struct stamp stamp)
{
    timeline->words[stamp.slot / 64] &= ~(UINT64_C(1) << stamp.slot % 64);
    count(timeline, stamp.slot / 64, UINT32_MAX);
}

void timeline_compact(struct timeline *timeline)
{
    uint32_t held = timeline->held;
    uint64_t slots = MIN((uint64_t)held * SLOTS_PER_USE + SPARE_SLOTS, UINT32_MAX);
    struct timeline fresh = {
        .word_count = (uint32_t)(slots / 64),
        .next = {.slot = held, .group = held ? timeline_rank(timeline, timeline->next.group) : 0},
        .latest = timeline->latest,
    };

    fresh.words = memory_zeroed(fresh.word_count, sizeof(uint64_t));
    for (int level = 0; level < TIMELINE_LEVELS; level++)
        fresh.before[level] = memory_zeroed(level_length(&fresh, level), sizeof(uint32_t));
    for (uint32_t word = 0; fresh.held < held; word++) {
        uint32_t bits = MIN(held - fresh.held, 64);

        fresh.words[word] = UINT64_MAX >> (64 - bits);
        count(&fresh, word, bits);
    }
    timeline_clear(timeline);
    *timeline = fresh;
}
