#include "engine/catalog.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "engine/content.h"
#include "engine/state.h"
#include "stream/media.h"

/* Holes are cheaper in runs, so worthless blocks are stolen a little ahead of need. */
enum { STEAL_AHEAD_DIVISOR = 128 };
#define MOST_STOLEN_AHEAD MIB

static struct budget *budget_of(struct engine *engine)
{
    return store_budget(engine->store);
}

static enum budget_use use_of(const struct object *object)
{
    return object->stream ? BUDGET_STREAMS : BUDGET_FILES;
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

void catalog_supersede(struct catalog *catalog, struct object *object)
{
    if (catalog_find(catalog, object->summary.key) == object)
        map_remove(&catalog->objects, object->summary.key);
}

static void destroy(struct engine *engine, struct object *object)
{
    uint64_t charge = charge_with(engine, object, 0);

    catalog_supersede(&engine->catalog, object);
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
    destroy(context, object);
}

static bool evict_files(struct engine *engine, uint64_t bytes)
{
    struct catalog *catalog = &engine->catalog;

    bytes = MIN(bytes, policy_evictable_bytes(catalog->policy));
    return bytes &&
           policy_evict(catalog->policy, bytes, next_use(catalog), on_evicted, engine) == 0;
}

void catalog_refund(struct engine *engine, struct object *object, uint64_t bytes)
{
    uint64_t before = charge_with(engine, object, 0);

    object->summary.cached -= bytes;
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
            destroy(engine, object);
        }
    }
    punch(engine, &hole);
    return stolen > 0;
}

static uint64_t stream_share(const struct engine *engine)
{
    return (uint64_t)(engine->config->stream_share * (double)engine->config->cache_size);
}

/* Frees up to `wanted` from whichever class must give way. False if it has nothing to give. */
static bool give_way(struct engine *engine, enum budget_use use, uint64_t bytes, uint64_t needed,
                     uint64_t wanted)
{
    uint64_t streams =
        budget_of(engine)->used[BUDGET_STREAMS] + (use == BUDGET_STREAMS ? bytes : 0);
    uint64_t over = excess(streams, stream_share(engine));

    if (!over)
        return evict_files(engine, wanted) || steal_blocks(engine, needed);
    return steal_blocks(engine, MIN(needed, over)) ||
           (use != BUDGET_STREAMS && evict_files(engine, wanted));
}

static void make_room(struct engine *engine, enum budget_use use, uint64_t bytes, uint64_t expected)
{
    const struct budget *budget = budget_of(engine);

    while (budget_shortfall(budget, bytes) &&
           give_way(engine, use, bytes, budget_shortfall(budget, bytes),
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
    if (object->ranked)
        policy_resize(policy, object->ranked, charge_with(engine, object, 0));
    return result;
}

uint64_t catalog_stream_capacity(struct engine *engine)
{
    const struct budget *budget = budget_of(engine);
    uint64_t usable = excess(budget->limit, budget->used[BUDGET_INDEX]);

    return MAX(MIN(stream_share(engine), usable), excess(usable, budget->used[BUDGET_FILES]));
}

static void enter_class(struct engine *engine, struct object *object, uint64_t used_at)
{
    const struct object_summary *summary = &object->summary;
    struct catalog *catalog = &engine->catalog;
    struct policy_object ranked = {summary->key, charge_with(engine, object, 0), object,
                                   summary->uses};

    if (media_is_stream(summary->media, summary->size, engine->config->cache_size))
        object->stream = stream_create(&catalog->pool, summary->size, object);
    else
        object->ranked = policy_insert(catalog->policy, &ranked, used_at);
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
    enter_class(engine, object, (uint64_t)object->summary.used_at);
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
    if (!object->summary.cached || catalog_find(&engine->catalog, object->summary.key) != object)
        destroy(engine, object);
    else if (object->ranked)
        policy_protect(engine->catalog.policy, object->ranked, false);
}

static void restore_block(void *context, uint64_t block, uint64_t checksum)
{
    struct object *object = context;

    (void)checksum;
    if (block < block_count(object->summary.size) &&
        stream_state(object->stream, block) == BLOCK_INVALID) {
        stream_set_state(object->stream, block, BLOCK_READY);
        object->summary.cached += block_length(object->summary.size, block);
    }
}

static void mark_unfit(struct catalog *catalog, struct object *object)
{
    catalog->unfit = memory_grow(catalog->unfit, &catalog->unfit_capacity, catalog->unfit_count + 1,
                                 sizeof(*catalog->unfit));
    catalog->unfit[catalog->unfit_count++] = object;
}

static void restore_object(void *context, const struct object_summary *summary)
{
    struct engine *engine = context;
    struct catalog *catalog = &engine->catalog;
    struct object *object = memory_new(struct object);
    struct object *rival = catalog_find(catalog, summary->key);
    bool possible = block_count(summary->size) <= STREAM_MAX_BLOCKS;

    object->summary = *summary;
    catalog->last_use = CLAMP(summary->used_at, catalog->last_use, INT64_MAX / 2);
    if (possible)
        enter_class(engine, object, (uint64_t)catalog->last_use);
    if (object->stream) {
        object->summary.cached = 0;
        store_visit_blocks(engine->store, summary->id, restore_block, object);
    }
    budget_assume(budget_of(engine), use_of(object), charge_with(engine, object, 0));
    if (object->ranked)
        policy_protect(catalog->policy, object->ranked, false);

    /* A crash leaves a superseded version behind if it was still open. */
    if (!possible || !summary->cached || object->summary.cached != summary->cached ||
        (rival && rival->summary.id > summary->id)) {
        mark_unfit(catalog, object);
        return;
    }
    if (rival)
        mark_unfit(catalog, rival);
    map_put(&catalog->objects, summary->key, object);
}

void catalog_open(struct engine *engine)
{
    struct catalog *catalog = &engine->catalog;
    struct policy_config config = engine->config->policy;

    config.capacity = engine->config->cache_size;
    catalog->policy = policy_create(&config);
    pool_init(&catalog->pool);
    catalog->pbc.period = engine->config->pbc_period;
    if (engine->config->stream_policy == STREAM_POLICY_PBC) {
        struct priority_function function = pbc_function(&catalog->pbc);

        catalog->evaluator = evaluator_register(&catalog->pool, &function);
    }
    store_visit_objects(engine->store, restore_object, engine);
}

void catalog_trim(struct engine *engine)
{
    struct catalog *catalog = &engine->catalog;
    struct budget *budget = budget_of(engine);

    while (catalog->unfit_count)
        destroy(engine, catalog->unfit[--catalog->unfit_count]);
    if (budget_shortfall(budget, 0))
        store_compact(engine->store);
    /* In halves, because the index shrinks with what is evicted. */
    for (bool freed = true; freed && budget_shortfall(budget, 0);) {
        uint64_t shortfall = budget_shortfall(budget, 0);
        uint64_t bytes = shortfall > budget->limit / 16 ? shortfall / 2 : shortfall;

        freed = give_way(engine, BUDGET_INDEX, 0, bytes, bytes);
        store_compact(engine->store);
    }
    catalog->trimmed = true;
}

static void free_object(struct object *object)
{
    if (object->stream)
        stream_destroy(object->stream);
    free(object);
}

void catalog_close(struct engine *engine)
{
    struct catalog *catalog = &engine->catalog;
    size_t cursor = 0;

    for (struct object *object; (object = map_next(&catalog->objects, &cursor));)
        free_object(object);
    while (catalog->unfit_count)
        free_object(catalog->unfit[--catalog->unfit_count]);
    free(catalog->unfit);
    map_clear(&catalog->objects);
    if (catalog->evaluator)
        evaluator_destroy(catalog->evaluator);
    policy_destroy(catalog->policy);
}
