#include "policies/shadows.h"

#include "base/map.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/random.h"

enum { MOST_MEMBERS = 4096, FEWEST_SAMPLED = MOST_MEMBERS / 8, LARGEST_SAMPLED_SHARE = 32 };

/* An object that some shadow holds. Its index here is its index in every ranking. */
struct member {
    uint64_t key;
    unsigned holders; /* a bit for each shadow */
};

struct shadows {
    const struct blend *blends;
    struct ranking rankings[SHADOW_COUNT];
    struct member members[MOST_MEMBERS];
    uint32_t free_indexes[MOST_MEMBERS], free_count;
    struct map members_by_key;
    int halvings; /* the sample is one key in 2^halvings */
};

struct shadows *shadows_create(const struct blend *blends)
{
    struct shadows *shadows = memory_new(struct shadows);

    shadows->blends = blends;
    for (uint32_t index = MOST_MEMBERS; index-- > 0;)
        shadows->free_indexes[shadows->free_count++] = index;
    return shadows;
}

void shadows_destroy(struct shadows *shadows)
{
    for (int shadow = 0; shadow < SHADOW_COUNT; shadow++)
        ranking_clear(&shadows->rankings[shadow]);
    map_clear(&shadows->members_by_key);
    free(shadows);
}

/* By the hash's high bits, since tables use the low ones. */
static bool is_sampled(const struct shadows *shadows, uint64_t key)
{
    return random_mix(key) <= UINT64_MAX >> shadows->halvings;
}

static void drop(struct shadows *shadows, int shadow, uint32_t index)
{
    struct member *member = &shadows->members[index];

    ranking_remove(&shadows->rankings[shadow], index);
    member->holders &= ~(1U << shadow);
    if (member->holders == 0) {
        map_remove(&shadows->members_by_key, member->key);
        shadows->free_indexes[shadows->free_count++] = index;
    }
}

static void halve_sample(struct shadows *shadows)
{
    shadows->halvings++;
    for (uint32_t index = 0; index < MOST_MEMBERS; index++)
        for (int shadow = 0; shadow < SHADOW_COUNT; shadow++)
            if (ranking_holds(&shadows->rankings[shadow], index) &&
                !is_sampled(shadows, shadows->members[index].key))
                drop(shadows, shadow, index);
}

static uint32_t index_of(struct shadows *shadows, uint64_t key)
{
    struct member *member = map_get(&shadows->members_by_key, key);

    if (!member) {
        member = &shadows->members[shadows->free_indexes[--shadows->free_count]];
        member->key = key;
        map_put(&shadows->members_by_key, key, member);
    }
    return (uint32_t)(member - shadows->members);
}

/* Returns whether anything had to leave. */
static bool serve(struct shadows *shadows, int shadow, uint32_t index,
                  const struct shadow_request *request, const struct shadow_outcome *scaled)
{
    struct ranking *ranking = &shadows->rankings[shadow];
    size_t victims = 0;

    if (ranking_holds(ranking, index))
        ranking_remove(ranking, index);
    ranking_add(ranking, index, scaled->size, request->count, request->now);
    shadows->members[index].holders |= 1U << shadow;
    if (ranking->bytes > scaled->capacity)
        victims =
            ranking_plan(ranking, &shadows->blends[shadow], ranking->bytes - scaled->capacity);
    for (size_t i = 0; i < victims; i++)
        drop(shadows, shadow, ranking->victims[i]);
    ranking_protect(ranking, index, false);
    return victims > 0;
}

struct shadow_outcome shadows_request(struct shadows *shadows, const struct shadow_request *request,
                                      uint64_t capacity)
{
    struct shadow_outcome outcome = {.capacity = capacity >> shadows->halvings};
    bool is_full = false;

    if (request->size > capacity || !is_sampled(shadows, request->key))
        return outcome;

    /* An object that is a small part of the real cache must not sweep out a sampled one. */
    outcome.size = MAX(MIN(request->size, outcome.capacity / LARGEST_SAMPLED_SHARE),
                       request->size >> shadows->halvings);

    uint32_t index = index_of(shadows, request->key);

    outcome.missed = ~shadows->members[index].holders & EVERY_SHADOW;
    for (int shadow = 0; shadow < SHADOW_COUNT; shadow++)
        is_full |= serve(shadows, shadow, index, request, &outcome);
    if (is_full && shadows->halvings > 0 && shadows->members_by_key.count < FEWEST_SAMPLED)
        shadows->halvings--;
    while (shadows->free_count == 0)
        halve_sample(shadows);
    return outcome;
}

void shadows_age(struct shadows *shadows)
{
    for (int shadow = 0; shadow < SHADOW_COUNT; shadow++)
        ranking_age(&shadows->rankings[shadow]);
}
