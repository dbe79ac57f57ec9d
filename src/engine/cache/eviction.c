#include "engine/cache/eviction.h"

#include "base/block.h"
#include "store/scraps.h"

#include <errno.h>

/* Holes are cheaper in runs, so worthless blocks are stolen a little ahead of need. */
enum { STEAL_AHEAD_DIVISOR = 128 };
#define MOST_STOLEN_AHEAD MIB

/* Kept free of a source's files, for listings, sidecars and the index's next pages. */
#define RESERVE (128 * KIB)

static void on_evicted(void *context, const struct policy_object *victim)
{
    struct object *object = victim->owner;

    object->ranked = POLICY_NONE;
    cache_destroy(context, object);
}

/* Evicts an object that a source chooses. False if none does. */
static bool evict_chosen(struct cache *cache, bool streams)
{
    uint64_t key = 0;
    bool chosen = upstream_victim(cache->upstream, streams, &key);

    if (chosen)
        cache_evict(cache, cache_find(cache, key));
    return chosen;
}

static bool evict_files(struct cache *cache, uint64_t bytes)
{
    if (evict_chosen(cache, false))
        return true;
    bytes = MIN(bytes, policy_evictable_bytes(cache->policy));
    return bytes &&
           policy_evict(cache->policy, bytes, cache_next_use(cache), on_evicted, cache) == 0;
}

void eviction_refund(struct cache *cache, struct object *object, uint64_t bytes)
{
    uint64_t before = cache_charge_with(cache, object, 0);

    object->summary.cached -= bytes;
    cache->pins_changed |= object->summary.pinned;
    budget_release(cache_budget(cache), cache_use_of(object),
                   before - cache_charge_with(cache, object, 0));
    if (object->ranked)
        policy_resize(cache->policy, object->ranked, cache_charge_with(cache, object, 0));
}

/* Stolen blocks that are next to each other. */
struct hole {
    uint64_t id, first, count, bytes;
};

static void punch(struct cache *cache, struct hole *hole)
{
    if (hole->count)
        store_drop_blocks(cache->core->store, hole->id, hole->first, hole->count, hole->bytes);
    *hole = (struct hole){0};
}

static bool steal_blocks(struct cache *cache, uint64_t bytes)
{
    uint64_t ahead = MIN(cache->core->config->cache_size / STEAL_AHEAD_DIVISOR, MOST_STOLEN_AHEAD);
    struct hole hole = {0};
    struct stream *stream = NULL;
    uint64_t block = 0, stolen = 0;

    while (stolen < bytes + ahead / BLOCK_BYTES * BLOCK_BYTES &&
           pool_steal(&cache->pool, stolen < bytes ? POOL_LEVELS - 1 : 0, &stream, &block)) {
        struct object *object = stream->owner;
        size_t length = block_length(object->summary.size, block);

        if (hole.id != object->summary.id || hole.first + hole.count != block) {
            punch(cache, &hole);
            hole = (struct hole){.id = object->summary.id, .first = block};
        }
        hole.count++;
        hole.bytes += length;
        stolen += length;
        eviction_refund(cache, object, length);
        if (object->opened) {
            cache->block_stolen(object->opened, block);
        } else if (!object->summary.cached) {
            hole = (struct hole){0};
            cache_destroy(cache, object);
        }
    }
    punch(cache, &hole);
    return stolen > 0;
}

static uint64_t stream_share(struct cache *cache)
{
    return (uint64_t)(cache->core->config->stream_share *
                      (double)excess(cache->core->config->cache_size,
                                     cache_budget(cache)->used[BUDGET_PINNED]));
}

/* Frees room for `bytes` more of `use`, from whichever class must give way: `needed` of streams, or
 * `wanted` of files. False if that class has nothing to give. */
static bool evict_or_steal(struct cache *cache, enum budget_use use, uint64_t bytes,
                           uint64_t needed, uint64_t wanted)
{
    uint64_t streams =
        cache_budget(cache)->used[BUDGET_STREAMS] + (use == BUDGET_STREAMS ? bytes : 0);
    uint64_t over = excess(streams, stream_share(cache));

    if (evict_chosen(cache, true))
        return true;
    if (!over)
        return evict_files(cache, wanted) || steal_blocks(cache, needed);
    return steal_blocks(cache, MIN(needed, over)) ||
           (use != BUDGET_STREAMS && evict_files(cache, wanted));
}

/* The same, where spare scraps go before any file and needed ones after. */
static bool give_way(struct cache *cache, enum budget_use use, uint64_t bytes, uint64_t needed,
                     uint64_t wanted)
{
    return scraps_shed(cache->core->store, SCRAP_SPARE, needed) ||
           evict_or_steal(cache, use, bytes, needed, wanted) ||
           scraps_shed(cache->core->store, SCRAP_NEEDED, needed);
}

/* Pins' old versions go last, since dropping them early costs a sync. */
static void make_room(struct cache *cache, enum budget_use use, uint64_t bytes, uint64_t expected)
{
    const struct budget *budget = cache_budget(cache);

    while (budget_shortfall(budget, bytes) &&
           (give_way(cache, use, bytes, budget_shortfall(budget, bytes),
                     budget_shortfall(budget, expected)) ||
            cache_drop_unwanted(cache)))
        continue;
}

void eviction_make_index_room(void *cache, uint64_t bytes)
{
    /* A mount that fails must not have cost the cache anything. */
    if (((struct cache *)cache)->core->started)
        make_room(cache, BUDGET_INDEX, bytes, bytes);
}

static void compact_and_trim(struct cache *cache);

/* In halves, because the index shrinks with what is evicted. */
static void on_compacted(void *owner, int result)
{
    struct cache *cache = owner;
    struct budget *budget = cache_budget(cache);
    uint64_t shortfall = excess(budget_total(budget), budget->limit);
    uint64_t bytes = shortfall > budget->limit / 16 ? shortfall / 2 : shortfall;

    (void)result;
    if (--cache->compactions > 0)
        return;
    budget->grace = 0;
    if (shortfall && give_way(cache, BUDGET_INDEX, 0, bytes, bytes)) {
        compact_and_trim(cache);
        return;
    }
    cache->overfull = shortfall > 0;
    waiter_wake_all(&cache->trim_waiters, 0);
}

static void compact_and_trim(struct cache *cache)
{
    cache->compactions++;
    store_compact(cache->core->store, on_compacted, cache);
    cache_budget(cache)->grace =
        excess(budget_total(cache_budget(cache)), cache_budget(cache)->limit);
}

void eviction_trim(struct cache *cache, bool compact)
{
    cache_drop_unwanted(cache);
    if (compact || budget_shortfall(cache_budget(cache), 0))
        compact_and_trim(cache);
}

void eviction_resume_trim(struct cache *cache)
{
    if (cache->overfull && !cache->compactions && !cache->core->closing)
        compact_and_trim(cache);
}

static uint64_t extra_charge(struct cache *cache, const struct object *object, uint64_t bytes)
{
    return cache_charge_with(cache, object, bytes) - cache_charge_with(cache, object, 0);
}

bool eviction_has_free_space(struct cache *cache, const struct object *object, uint64_t bytes)
{
    return !budget_shortfall(cache_budget(cache), extra_charge(cache, object, bytes));
}

int eviction_charge(struct cache *cache, struct object *object, uint64_t bytes, uint64_t expected)
{
    struct policy *policy = cache->policy;

    expected = object->stream ? bytes : MAX(expected, bytes);
    if (!eviction_has_free_space(cache, object, bytes)) {
        if (object->ranked)
            policy_resize(policy, object->ranked, cache_charge_with(cache, object, expected));
        make_room(cache, cache_use_of(object), extra_charge(cache, object, bytes),
                  extra_charge(cache, object, expected));
    }
    int result = budget_reserve(cache_budget(cache), cache_use_of(object),
                                extra_charge(cache, object, bytes));
    if (result == 0)
        object->summary.cached += bytes;
    cache->pins_changed |= object->summary.pinned;
    if (object->ranked)
        policy_resize(policy, object->ranked, cache_charge_with(cache, object, 0));
    return result;
}

uint64_t eviction_stream_capacity(struct cache *cache)
{
    const struct budget *budget = cache_budget(cache);
    uint64_t usable =
        excess(budget->limit, budget->used[BUDGET_INDEX] + budget->used[BUDGET_PINNED]);

    return MAX(MIN(stream_share(cache), usable), excess(usable, budget->used[BUDGET_FILES]));
}

uint64_t eviction_whole_charge(struct cache *cache, uint64_t size)
{
    return cache_full_charge(cache, size) + block_count(size) * CACHE_INDEX_BYTES_PER_BLOCK / 4;
}

uint64_t eviction_capacity(struct cache *cache)
{
    return excess(cache_room_for_pins(cache), RESERVE);
}

uint64_t eviction_free_room(struct cache *cache)
{
    const struct budget *budget = cache_budget(cache);

    return excess(budget->limit, budget_total(budget) + RESERVE);
}
