/* Size-adjusted LRU (Aggarwal, Wolf and Yu): the largest age x size leaves first.
 *
 * Each score is a straight line in time, so a kinetic tournament finds the largest. Every match
 * remembers its winner and the time from which a result at or below it may differ; a round
 * replays only the matches that have expired or whose players have changed.
 *
 * Match 1 is the final, match m is between the winners of 2m and 2m + 1, and the numbers from
 * `width` on stand for the handles. */
#include "base/memory.h"
#include "base/numbers.h"
#include "policies/operations.h"

struct slru_use {
    uint64_t time;
    uint64_t order; /* settles ties */
};

struct slru_match {
    uint64_t expires;     /* 0 after a change, and then 0 in every match above */
    policy_handle winner; /* POLICY_NONE if no player may be evicted */
};

struct slru {
    struct slru_match *matches;
    size_t width;
    uint64_t uses;
};

/* Microseconds times bytes overflow 64 bits within hours. */
struct product {
    uint64_t high, low;
};

static struct product multiply(uint64_t a, uint64_t b)
{
    uint64_t a_low = a & UINT32_MAX, b_low = b & UINT32_MAX;
    uint64_t first = (a >> 32) * b_low + (a_low * b_low >> 32);
    uint64_t second = a_low * (b >> 32) + (first & UINT32_MAX);

    return (struct product){(a >> 32) * (b >> 32) + (first >> 32) + (second >> 32), a * b};
}

static bool is_less(struct product a, struct product b)
{
    return a.high != b.high ? a.high < b.high : a.low < b.low;
}

/* A time after `now`, and no later than a loser that gains `rate` a tick overtakes. */
static uint64_t overtaking_time(struct product winner, struct product loser, uint64_t rate,
                                uint64_t now)
{
    uint64_t high = winner.high - loser.high - (winner.low < loser.low);
    double lead = (double)high * 0x1p64 + (double)(winner.low - loser.low);
    double early = lead / (double)rate * (1 - 0x1p-40);
    uint64_t wait = (uint64_t)CLAMP(early, 1, 0x1p63);

    return now + MIN(wait, UINT64_MAX - now);
}

static struct slru_match play(const struct policy *policy, policy_handle a, policy_handle b,
                              uint64_t now)
{
    if (a == POLICY_NONE || b == POLICY_NONE)
        return (struct slru_match){UINT64_MAX, a == POLICY_NONE ? b : a};

    const struct slru_use *uses = policy->entries;
    const policy_handle players[] = {uses[a].order < uses[b].order ? a : b,
                                     uses[a].order < uses[b].order ? b : a};
    uint64_t sizes[2];
    struct product scores[2];

    for (size_t i = 0; i < 2; i++) {
        sizes[i] = policy->objects[players[i]].size;
        scores[i] = multiply(excess(now, uses[players[i]].time), sizes[i]);
    }

    bool winner = is_less(scores[0], scores[1]), loser = !winner;
    uint64_t rate = excess(sizes[loser], sizes[winner]);

    return (struct slru_match){
        .expires = rate ? overtaking_time(scores[winner], scores[loser], rate, now) : UINT64_MAX,
        .winner = players[winner],
    };
}

static struct slru_match settle(const struct policy *policy, size_t match, uint64_t now)
{
    const struct slru *slru = policy->state;

    if (match >= slru->width) {
        size_t handle = match - slru->width;
        bool plays = handle < policy->handle_end && !policy->is_protected[handle];

        return (struct slru_match){UINT64_MAX, plays ? (policy_handle)handle : POLICY_NONE};
    }
    if (slru->matches[match].expires <= now) {
        struct slru_match left = settle(policy, 2 * match, now);
        struct slru_match right = settle(policy, 2 * match + 1, now);
        struct slru_match result = play(policy, left.winner, right.winner, now);

        result.expires = MIN(result.expires, MIN(left.expires, right.expires));
        slru->matches[match] = result;
    }
    return slru->matches[match];
}

static void unsettle(struct policy *policy, policy_handle handle)
{
    struct slru *slru = policy->state;

    for (size_t match = (slru->width + handle) / 2; match && slru->matches[match].expires;
         match /= 2)
        slru->matches[match].expires = 0;
}

static void *slru_create(const struct policy_config *config)
{
    (void)config;
    return memory_new(struct slru);
}

static void slru_destroy(void *state)
{
    struct slru *slru = state;

    free(slru->matches);
    free(slru);
}

static void slru_touch(struct policy *policy, policy_handle handle, uint64_t now)
{
    struct slru *slru = policy->state;
    struct slru_use *uses = policy->entries;

    uses[handle] = (struct slru_use){.time = now, .order = slru->uses++};
    unsettle(policy, handle);
}

static void slru_insert(struct policy *policy, policy_handle handle, uint64_t now)
{
    struct slru *slru = policy->state;

    if (slru->width != policy->handle_room) {
        free(slru->matches);
        slru->width = policy->handle_room;
        slru->matches = memory_zeroed(slru->width, sizeof(*slru->matches));
    }
    slru_touch(policy, handle, now);
}

static void slru_resize(struct policy *policy, policy_handle handle, uint64_t old_size)
{
    (void)old_size;
    unsettle(policy, handle);
}

static void slru_evict(struct policy *policy, uint64_t bytes, uint64_t now)
{
    for (uint64_t freed = 0; freed < bytes;)
        freed += policy_take(policy, settle(policy, 1, now).winner);
}

const struct policy_operations slru_operations = {
    .entry_size = sizeof(struct slru_use),
    .create = slru_create,
    .destroy = slru_destroy,
    .insert = slru_insert,
    .touch = slru_touch,
    .remove = unsettle,
    .resize = slru_resize,
    .protect = unsettle,
    .evict = slru_evict,
};
