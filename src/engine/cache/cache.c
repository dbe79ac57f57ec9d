#include "engine/cache/cache.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "engine/fetch/open_object.h"
#include "engine/state.h"
#include "stream/media.h"

#include <errno.h>

/* Holes are cheaper in runs, so worthless blocks are stolen a little ahead of need. */
enum { STEAL_AHEAD_DIVISOR = 128 };
#define MOST_STOLEN_AHEAD MIB

static struct budget *budget_of(struct engine *engine)
{
    return store_budget(engine->store);
}

static enum budget_use use_of(const struct object *object)
{
    return object->summary.pinned ? BUDGET_PINNED : object->stream ? BUDGET_STREAMS : BUDGET_FILES;
}

static uint64_t charge_with(struct engine *engine, const struct object *object, uint64_t more)
{
    return budget_charge(budget_of(engine), object->summary.size, object->summary.cached + more);
}

/* Strictly rising, since the wall clock may stand still or step back. */
static uint64_t next_use(struct cache *cache)
{
    cache->last_use = MAX(cache->last_use + 1, clock_wall_ms() * 1000);
    return (uint64_t)cache->last_use;
}

struct object *cache_find(const struct cache *cache, uint64_t key)
{
    return map_get(&cache->objects, key);
}

struct object *cache_find_fallback(const struct cache *cache, uint64_t key)
{
    return map_get(&cache->fallbacks, key);
}

struct object *cache_find_again(const struct cache *cache, const struct object_summary *summary)
{
    struct object *object = cache_find(cache, summary->key);

    if (!object || object->summary.id != summary->id)
        object = cache_find_fallback(cache, summary->key);
    return object && object->summary.id == summary->id ? object : NULL;
}

bool cache_owns(const struct cache *cache, const struct object *object)
{
    return cache_find_again(cache, &object->summary) == object;
}

void cache_disown(struct cache *cache, struct object *object)
{
    uint64_t key = object->summary.key;

    if (cache_owns(cache, object))
        map_remove(cache_find(cache, key) == object ? &cache->objects : &cache->fallbacks, key);
}

void cache_evict(struct engine *engine, struct object *object)
{
    cache_disown(&engine->cache, object);
    if (!object->opened)
        cache_destroy(engine, object);
}

void cache_supersede(struct engine *engine, struct object *object)
{
    struct cache *cache = &engine->cache;
    const struct object_summary *summary = &object->summary;
    struct object *older = cache_find_fallback(cache, summary->key);

    if (cache_find(cache, summary->key) != object)
        return;
    cache_disown(cache, object);
    if (!summary->pinned || summary->cached != summary->size)
        return;
    if (older)
        cache_evict(engine, older);
    map_put(&cache->fallbacks, summary->key, object);
}

uint64_t cache_full_charge(struct engine *engine, uint64_t size)
{
    return budget_charge(budget_of(engine), size, size);
}

uint64_t cache_room_for_pins(struct engine *engine)
{
    const struct budget *budget = budget_of(engine);

    return excess(budget->limit, budget->used[BUDGET_INDEX] + engine->cache.pinned_bytes);
}

static void protect(struct cache *cache, struct object *object)
{
    bool held = object->summary.pinned || object->kept;

    if (object->stream)
        stream_pin(object->stream, held);
    else if (object->ranked && !object->opened)
        policy_protect(cache->policy, object->ranked, held);
}

void cache_keep(struct engine *engine, struct object *object, bool kept)
{
    if (object->kept == kept)
        return;
    object->kept = kept;
    protect(&engine->cache, object);
}

void cache_mark_pinned(struct engine *engine, struct object *object, bool pinned)
{
    struct cache *cache = &engine->cache;
    uint64_t charge = charge_with(engine, object, 0),
             full = cache_full_charge(engine, object->summary.size);

    budget_release(budget_of(engine), use_of(object), charge);
    object->summary.pinned = pinned;
    budget_assume(budget_of(engine), use_of(object), charge);
    cache->pinned_bytes = pinned ? cache->pinned_bytes + full : cache->pinned_bytes - full;
    cache->pinned_objects = pinned ? cache->pinned_objects + 1 : cache->pinned_objects - 1;
    protect(cache, object);
}

int cache_pin(struct engine *engine, struct object *object, bool pinned)
{
    if (object->summary.pinned == pinned)
        return 0;
    if (pinned && cache_full_charge(engine, object->summary.size) > cache_room_for_pins(engine))
        return -ENOSPC;
    cache_mark_pinned(engine, object, pinned);
    engine->cache.pins_changed = true;
    store_set_use(engine->store, &object->summary);
    if (!pinned && cache_find_fallback(&engine->cache, object->summary.key) == object)
        cache_evict(engine, object);
    return 0;
}

bool cache_complete(struct engine *engine, struct object *object)
{
    struct object *older = cache_find_fallback(&engine->cache, object->summary.key);

    store_set_use(engine->store, &object->summary);
    if (!older || !object->summary.pinned ||
        cache_find(&engine->cache, object->summary.key) != object)
        return false;
    cache_evict(engine, older);
    return true;
}

static void tell(struct engine *engine, const struct object *object, enum event_kind kind)
{
    dispatcher_notice(engine, &(struct event){kind, object->summary.key, .object = object});
}

void cache_destroy(struct engine *engine, struct object *object)
{
    uint64_t charge = charge_with(engine, object, 0);

    cache_disown(&engine->cache, object);
    tell(engine, object, EVENT_DROPPED);
    engine->cache.pinned_bytes -=
        object->summary.pinned ? cache_full_charge(engine, object->summary.size) : 0;
    engine->cache.pinned_objects -= object->summary.pinned;
    engine->cache.pins_changed |= object->summary.pinned;
    budget_release(budget_of(engine), use_of(object), charge);
    store_delete_object(engine->store, object->summary.id, charge);
    if (object->ranked)
        policy_remove(engine->cache.policy, object->ranked);
    if (object->stream)
        stream_destroy(object->stream);
    free(object);
}

static void on_evicted(void *context, const struct policy_object *victim)
{
    struct object *object = victim->owner;

    object->ranked = POLICY_NONE;
    cache_destroy(context, object);
}

static bool evict_files(struct engine *engine, uint64_t bytes)
{
    struct cache *cache = &engine->cache;

    if (dispatcher_give_way(engine, false))
        return true;
    bytes = MIN(bytes, policy_evictable_bytes(cache->policy));
    return bytes && policy_evict(cache->policy, bytes, next_use(cache), on_evicted, engine) == 0;
}

void cache_refund(struct engine *engine, struct object *object, uint64_t bytes)
{
    uint64_t before = charge_with(engine, object, 0);

    object->summary.cached -= bytes;
    engine->cache.pins_changed |= object->summary.pinned;
    budget_release(budget_of(engine), use_of(object), before - charge_with(engine, object, 0));
    if (object->ranked)
        policy_resize(engine->cache.policy, object->ranked, charge_with(engine, object, 0));
}

/* Stolen blocks that are next to each other. */
struct hole {
    uint64_t id, first, count, bytes;
};

static void punch(struct engine *engine, struct hole *hole)
{
    if (hole->count)
        store_drop_blocks(engine->store, hole->id, hole->first, hole->count, hole->bytes);
    *hole = (struct hole){0};
}

static bool steal_blocks(struct engine *engine, uint64_t bytes)
{
    uint64_t ahead = MIN(engine->config->cache_size / STEAL_AHEAD_DIVISOR, MOST_STOLEN_AHEAD);
    struct hole hole = {0};
    struct stream *stream = NULL;
    uint64_t block = 0, stolen = 0;

    while (stolen < bytes + ahead / BLOCK_BYTES * BLOCK_BYTES &&
           pool_steal(&engine->cache.pool, stolen < bytes ? POOL_LEVELS - 1 : 0, &stream, &block)) {
        struct object *object = stream->owner;
        size_t length = block_length(object->summary.size, block);

        if (hole.id != object->summary.id || hole.first + hole.count != block) {
            punch(engine, &hole);
            hole = (struct hole){.id = object->summary.id, .first = block};
        }
        hole.count++;
        hole.bytes += length;
        stolen += length;
        cache_refund(engine, object, length);
        if (object->opened) {
            open_object_lose_block(object->opened, block);
        } else if (!object->summary.cached) {
            hole = (struct hole){0};
            cache_destroy(engine, object);
        }
    }
    punch(engine, &hole);
    return stolen > 0;
}

static uint64_t stream_share(struct engine *engine)
{
    return (uint64_t)(engine->config->stream_share *
                      (double)excess(engine->config->cache_size,
                                     budget_of(engine)->used[BUDGET_PINNED]));
}

/* Frees up to `wanted` from whichever class must give way. False if it has nothing to give. */
bool cache_give_way(struct engine *engine, enum budget_use use, uint64_t bytes, uint64_t needed,
                    uint64_t wanted)
{
    uint64_t streams =
        budget_of(engine)->used[BUDGET_STREAMS] + (use == BUDGET_STREAMS ? bytes : 0);
    uint64_t over = excess(streams, stream_share(engine));

    if (dispatcher_give_way(engine, true))
        return true;
    if (!over)
        return evict_files(engine, wanted) || steal_blocks(engine, needed);
    return steal_blocks(engine, MIN(needed, over)) ||
           (use != BUDGET_STREAMS && evict_files(engine, wanted));
}

static void make_room(struct engine *engine, enum budget_use use, uint64_t bytes, uint64_t expected)
{
    const struct budget *budget = budget_of(engine);

    while (budget_shortfall(budget, bytes) &&
           cache_give_way(engine, use, bytes, budget_shortfall(budget, bytes),
                          budget_shortfall(budget, expected)))
        continue;
}

void cache_make_index_room(void *engine, uint64_t bytes)
{
    /* A mount that fails must not have cost the cache anything. */
    if (((struct engine *)engine)->cache.trimmed)
        make_room(engine, BUDGET_INDEX, bytes, bytes);
}

static uint64_t extra_charge(struct engine *engine, const struct object *object, uint64_t bytes)
{
    return charge_with(engine, object, bytes) - charge_with(engine, object, 0);
}

bool cache_has_free_space(struct engine *engine, const struct object *object, uint64_t bytes)
{
    return !budget_shortfall(budget_of(engine), extra_charge(engine, object, bytes));
}

int cache_charge(struct engine *engine, struct object *object, uint64_t bytes, uint64_t expected)
{
    struct policy *policy = engine->cache.policy;

    expected = object->stream ? bytes : MAX(expected, bytes);
    if (!cache_has_free_space(engine, object, bytes)) {
        if (object->ranked)
            policy_resize(policy, object->ranked, charge_with(engine, object, expected));
        make_room(engine, use_of(object), extra_charge(engine, object, bytes),
                  extra_charge(engine, object, expected));
    }
    int result =
        budget_reserve(budget_of(engine), use_of(object), extra_charge(engine, object, bytes));
    if (result == 0)
        object->summary.cached += bytes;
    engine->cache.pins_changed |= object->summary.pinned;
    if (object->ranked)
        policy_resize(policy, object->ranked, charge_with(engine, object, 0));
    return result;
}

uint64_t cache_stream_capacity(struct engine *engine)
{
    const struct budget *budget = budget_of(engine);
    uint64_t usable =
        excess(budget->limit, budget->used[BUDGET_INDEX] + budget->used[BUDGET_PINNED]);

    return MAX(MIN(stream_share(engine), usable), excess(usable, budget->used[BUDGET_FILES]));
}

void cache_rank(struct engine *engine, struct object *object, uint64_t used_at)
{
    struct policy_object ranked = {object->summary.key, charge_with(engine, object, 0), object,
                                   object->summary.uses};

    object->ranked = policy_insert(engine->cache.policy, &ranked, used_at);
}

void cache_enter_class(struct engine *engine, struct object *object, uint64_t used_at)
{
    const struct object_summary *summary = &object->summary;

    if (media_is_stream(summary->media, summary->size, engine->config->cache_size))
        object->stream = stream_create(&engine->cache.pool, summary->size, object);
    else
        cache_rank(engine, object, used_at);
    if (object->stream)
        stream_pin(object->stream, summary->pinned);
}

struct object *cache_add(struct engine *engine, uint64_t key, uint64_t size)
{
    struct object *object = memory_new(struct object);

    object->summary =
        (struct object_summary){.id = store_new_id(engine->store), .key = key, .size = size};
    map_put(&engine->cache.objects, key, object);
    return object;
}

void cache_classify(struct engine *engine, struct object *object, bool media)
{
    object->summary.media = media;
    object->summary.used_at = (int64_t)next_use(&engine->cache);
    cache_enter_class(engine, object, (uint64_t)object->summary.used_at);
}

void cache_hold(struct engine *engine, struct object *object)
{
    if (object->ranked)
        policy_protect(engine->cache.policy, object->ranked, true);
}

void cache_touch(struct engine *engine, struct object *object)
{
    object->summary.used_at = (int64_t)next_use(&engine->cache);
    if (!object->ranked)
        return;
    policy_touch(engine->cache.policy, object->ranked, (uint64_t)object->summary.used_at);
    object->summary.uses = policy_uses(engine->cache.policy, object->ranked);
}

void cache_release(struct engine *engine, struct object *object)
{
    object->opened = NULL;
    if (!object->summary.cached || !cache_owns(&engine->cache, object)) {
        cache_destroy(engine, object);
        return;
    }
    if (object->ranked)
        protect(&engine->cache, object);
    if (!object->summary.pinned)
        cache_trim_soon(engine);
    tell(engine, object, EVENT_RELEASED);
}
