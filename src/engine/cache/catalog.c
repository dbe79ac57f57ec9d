#include "engine/cache/catalog.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "engine/fetch/content.h"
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
static uint64_t next_use(struct catalog *catalog)
{
    catalog->last_use = MAX(catalog->last_use + 1, clock_wall_ms() * 1000);
    return (uint64_t)catalog->last_use;
}

struct object *catalog_find(const struct catalog *catalog, uint64_t key)
{
    return map_get(&catalog->objects, key);
}

struct object *catalog_find_fallback(const struct catalog *catalog, uint64_t key)
{
    return map_get(&catalog->fallbacks, key);
}

struct object *catalog_find_again(const struct catalog *catalog,
                                  const struct object_summary *summary)
{
    struct object *object = catalog_find(catalog, summary->key);

    if (!object || object->summary.id != summary->id)
        object = catalog_find_fallback(catalog, summary->key);
    return object && object->summary.id == summary->id ? object : NULL;
}

bool catalog_owns(const struct catalog *catalog, const struct object *object)
{
    return catalog_find_again(catalog, &object->summary) == object;
}

void catalog_disown(struct catalog *catalog, struct object *object)
{
    uint64_t key = object->summary.key;

    if (catalog_owns(catalog, object))
        map_remove(catalog_find(catalog, key) == object ? &catalog->objects : &catalog->fallbacks,
                   key);
}

void catalog_evict(struct engine *engine, struct object *object)
{
    catalog_disown(&engine->catalog, object);
    if (!object->content)
        catalog_destroy(engine, object);
}

void catalog_supersede(struct engine *engine, struct object *object)
{
    struct catalog *catalog = &engine->catalog;
    const struct object_summary *summary = &object->summary;
    struct object *older = catalog_find_fallback(catalog, summary->key);

    if (catalog_find(catalog, summary->key) != object)
        return;
    catalog_disown(catalog, object);
    if (!summary->pinned || summary->cached != summary->size)
        return;
    if (older)
        catalog_evict(engine, older);
    map_put(&catalog->fallbacks, summary->key, object);
}

uint64_t catalog_full_charge(struct engine *engine, uint64_t size)
{
    return budget_charge(budget_of(engine), size, size);
}

uint64_t catalog_room_for_pins(struct engine *engine)
{
    const struct budget *budget = budget_of(engine);

    return excess(budget->limit, budget->used[BUDGET_INDEX] + engine->catalog.pinned_bytes);
}

static void protect(struct catalog *catalog, struct object *object)
{
    bool held = object->summary.pinned || object->kept;

    if (object->stream)
        stream_pin(object->stream, held);
    else if (object->ranked && !object->content)
        policy_protect(catalog->policy, object->ranked, held);
}

void catalog_keep(struct engine *engine, struct object *object, bool kept)
{
    if (object->kept == kept)
        return;
    object->kept = kept;
    protect(&engine->catalog, object);
}

void catalog_mark_pinned(struct engine *engine, struct object *object, bool pinned)
{
    struct catalog *catalog = &engine->catalog;
    uint64_t charge = charge_with(engine, object, 0),
             full = catalog_full_charge(engine, object->summary.size);

    budget_release(budget_of(engine), use_of(object), charge);
    object->summary.pinned = pinned;
    budget_assume(budget_of(engine), use_of(object), charge);
    catalog->pinned_bytes = pinned ? catalog->pinned_bytes + full : catalog->pinned_bytes - full;
    catalog->pinned_objects = pinned ? catalog->pinned_objects + 1 : catalog->pinned_objects - 1;
    protect(catalog, object);
}

int catalog_pin(struct engine *engine, struct object *object, bool pinned)
{
    if (object->summary.pinned == pinned)
        return 0;
    if (pinned && catalog_full_charge(engine, object->summary.size) > catalog_room_for_pins(engine))
        return -ENOSPC;
    catalog_mark_pinned(engine, object, pinned);
    engine->catalog.pins_changed = true;
    store_set_use(engine->store, &object->summary);
    if (!pinned && catalog_find_fallback(&engine->catalog, object->summary.key) == object)
        catalog_evict(engine, object);
    return 0;
}

bool catalog_complete(struct engine *engine, struct object *object)
{
    struct object *older = catalog_find_fallback(&engine->catalog, object->summary.key);

    store_set_use(engine->store, &object->summary);
    if (!older || !object->summary.pinned ||
        catalog_find(&engine->catalog, object->summary.key) != object)
        return false;
    catalog_evict(engine, older);
    return true;
}

static void tell(struct engine *engine, const struct object *object, enum event_kind kind)
{
    supply_notice(engine, &(struct event){kind, object->summary.key, .object = object});
}

void catalog_destroy(struct engine *engine, struct object *object)
{
    uint64_t charge = charge_with(engine, object, 0);

    catalog_disown(&engine->catalog, object);
    tell(engine, object, EVENT_DROPPED);
    engine->catalog.pinned_bytes -=
        object->summary.pinned ? catalog_full_charge(engine, object->summary.size) : 0;
    engine->catalog.pinned_objects -= object->summary.pinned;
    engine->catalog.pins_changed |= object->summary.pinned;
    budget_release(budget_of(engine), use_of(object), charge);
    store_delete_object(engine->store, object->summary.id, charge);
    if (object->ranked)
        policy_remove(engine->catalog.policy, object->ranked);
    if (object->stream)
        stream_destroy(object->stream);
    free(object);
}

static void on_evicted(void *context, const struct policy_object *victim)
{
    struct object *object = victim->owner;

    object->ranked = POLICY_NONE;
    catalog_destroy(context, object);
}

static bool evict_files(struct engine *engine, uint64_t bytes)
{
    struct catalog *catalog = &engine->catalog;

    if (supply_give_way(engine, false))
        return true;
    bytes = MIN(bytes, policy_evictable_bytes(catalog->policy));
    return bytes &&
           policy_evict(catalog->policy, bytes, next_use(catalog), on_evicted, engine) == 0;
}

void catalog_refund(struct engine *engine, struct object *object, uint64_t bytes)
{
    uint64_t before = charge_with(engine, object, 0);

    object->summary.cached -= bytes;
    engine->catalog.pins_changed |= object->summary.pinned;
    budget_release(budget_of(engine), use_of(object), before - charge_with(engine, object, 0));
    if (object->ranked)
        policy_resize(engine->catalog.policy, object->ranked, charge_with(engine, object, 0));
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

    while (
        stolen < bytes + ahead / BLOCK_BYTES * BLOCK_BYTES &&
        pool_steal(&engine->catalog.pool, stolen < bytes ? POOL_LEVELS - 1 : 0, &stream, &block)) {
        struct object *object = stream->owner;
        size_t length = block_length(object->summary.size, block);

        if (hole.id != object->summary.id || hole.first + hole.count != block) {
            punch(engine, &hole);
            hole = (struct hole){.id = object->summary.id, .first = block};
        }
        hole.count++;
        hole.bytes += length;
        stolen += length;
        catalog_refund(engine, object, length);
        if (object->content) {
            content_lose_block(object->content, block);
        } else if (!object->summary.cached) {
            hole = (struct hole){0};
            catalog_destroy(engine, object);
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
bool catalog_give_way(struct engine *engine, enum budget_use use, uint64_t bytes, uint64_t needed,
                      uint64_t wanted)
{
    uint64_t streams =
        budget_of(engine)->used[BUDGET_STREAMS] + (use == BUDGET_STREAMS ? bytes : 0);
    uint64_t over = excess(streams, stream_share(engine));

    if (supply_give_way(engine, true))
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
           catalog_give_way(engine, use, bytes, budget_shortfall(budget, bytes),
                            budget_shortfall(budget, expected)))
        continue;
}

void catalog_make_index_room(void *engine, uint64_t bytes)
{
    /* A mount that fails must not have cost the cache anything. */
    if (((struct engine *)engine)->catalog.trimmed)
        make_room(engine, BUDGET_INDEX, bytes, bytes);
}

static uint64_t extra_charge(struct engine *engine, const struct object *object, uint64_t bytes)
{
    return charge_with(engine, object, bytes) - charge_with(engine, object, 0);
}

bool catalog_has_free_space(struct engine *engine, const struct object *object, uint64_t bytes)
{
    return !budget_shortfall(budget_of(engine), extra_charge(engine, object, bytes));
}

int catalog_charge(struct engine *engine, struct object *object, uint64_t bytes, uint64_t expected)
{
    struct policy *policy = engine->catalog.policy;

    expected = object->stream ? bytes : MAX(expected, bytes);
    if (!catalog_has_free_space(engine, object, bytes)) {
        if (object->ranked)
            policy_resize(policy, object->ranked, charge_with(engine, object, expected));
        make_room(engine, use_of(object), extra_charge(engine, object, bytes),
                  extra_charge(engine, object, expected));
    }
    int result =
        budget_reserve(budget_of(engine), use_of(object), extra_charge(engine, object, bytes));
    if (result == 0)
        object->summary.cached += bytes;
    engine->catalog.pins_changed |= object->summary.pinned;
    if (object->ranked)
        policy_resize(policy, object->ranked, charge_with(engine, object, 0));
    return result;
}

uint64_t catalog_stream_capacity(struct engine *engine)
{
    const struct budget *budget = budget_of(engine);
    uint64_t usable =
        excess(budget->limit, budget->used[BUDGET_INDEX] + budget->used[BUDGET_PINNED]);

    return MAX(MIN(stream_share(engine), usable), excess(usable, budget->used[BUDGET_FILES]));
}

void catalog_rank(struct engine *engine, struct object *object, uint64_t used_at)
{
    struct policy_object ranked = {object->summary.key, charge_with(engine, object, 0), object,
                                   object->summary.uses};

    object->ranked = policy_insert(engine->catalog.policy, &ranked, used_at);
}

void catalog_enter_class(struct engine *engine, struct object *object, uint64_t used_at)
{
    const struct object_summary *summary = &object->summary;

    if (media_is_stream(summary->media, summary->size, engine->config->cache_size))
        object->stream = stream_create(&engine->catalog.pool, summary->size, object);
    else
        catalog_rank(engine, object, used_at);
    if (object->stream)
        stream_pin(object->stream, summary->pinned);
}

struct object *catalog_add(struct engine *engine, uint64_t key, uint64_t size)
{
    struct object *object = memory_new(struct object);

    object->summary =
        (struct object_summary){.id = store_new_id(engine->store), .key = key, .size = size};
    map_put(&engine->catalog.objects, key, object);
    return object;
}

void catalog_classify(struct engine *engine, struct object *object, bool media)
{
    object->summary.media = media;
    object->summary.used_at = (int64_t)next_use(&engine->catalog);
    catalog_enter_class(engine, object, (uint64_t)object->summary.used_at);
}

void catalog_hold(struct engine *engine, struct object *object)
{
    if (object->ranked)
        policy_protect(engine->catalog.policy, object->ranked, true);
}

void catalog_touch(struct engine *engine, struct object *object)
{
    object->summary.used_at = (int64_t)next_use(&engine->catalog);
    if (!object->ranked)
        return;
    policy_touch(engine->catalog.policy, object->ranked, (uint64_t)object->summary.used_at);
    object->summary.uses = policy_uses(engine->catalog.policy, object->ranked);
}

void catalog_release(struct engine *engine, struct object *object)
{
    object->content = NULL;
    if (!object->summary.cached || !catalog_owns(&engine->catalog, object)) {
        catalog_destroy(engine, object);
        return;
    }
    if (object->ranked)
        protect(&engine->catalog, object);
    if (!object->summary.pinned)
        catalog_trim_soon(engine);
    tell(engine, object, EVENT_RELEASED);
}
