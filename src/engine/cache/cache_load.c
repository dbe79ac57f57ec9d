/* The cache as a whole: reading it at start, fitting it to new settings, and closing it. */
#include "base/block.h"
#include "base/memory.h"
#include "base/units.h"
#include "engine/fetch/open_object.h"
#include "engine/state.h"

#include <errno.h>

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

static void mark_unfit(struct cache *cache, struct object *object)
{
    cache->unfit = memory_grow(cache->unfit, &cache->unfit_capacity, cache->unfit_count + 1,
                               sizeof(*cache->unfit));
    cache->unfit[cache->unfit_count++] = object;
}

/* Of two versions of a file, the older is a pin's fallback, or was open at a crash. */
static void set_aside(struct cache *cache, struct object *object)
{
    const struct object_summary *summary = &object->summary,
                                *newer = &cache_find(cache, summary->key)->summary;

    if (summary->pinned && summary->cached == summary->size &&
        !(newer->pinned && newer->cached == newer->size) &&
        !cache_find_fallback(cache, summary->key))
        map_put(&cache->fallbacks, summary->key, object);
    else
        mark_unfit(cache, object);
}

static void restore_object(void *context, const struct object_summary *summary)
{
    struct engine *engine = context;
    struct cache *cache = &engine->cache;
    struct object *object = memory_new(struct object);
    struct object *rival = cache_find(cache, summary->key);
    bool possible = block_count(summary->size) <= STREAM_MAX_BLOCKS;

    object->summary = *summary;
    object->summary.pinned = false;
    cache->last_use = CLAMP(summary->used_at, cache->last_use, INT64_MAX / 2);
    if (possible)
        cache_enter_class(engine, object, (uint64_t)cache->last_use);
    if (object->stream) {
        object->summary.cached = 0;
        store_visit_blocks(engine->store, summary->id, restore_block, object);
    }
    struct budget *budget = store_budget(engine->store);

    budget_assume(budget, object->stream ? BUDGET_STREAMS : BUDGET_FILES,
                  budget_charge(budget, summary->size, object->summary.cached));
    if (object->ranked)
        policy_protect(cache->policy, object->ranked, false);

    if (summary->pinned)
        cache_mark_pinned(engine, object, true);
    if (!possible || !summary->cached || object->summary.cached != summary->cached) {
        mark_unfit(cache, object);
        return;
    }
    bool newest = !rival || rival->summary.id < summary->id;

    if (newest)
        map_put(&cache->objects, summary->key, object);
    if (rival)
        set_aside(cache, newest ? rival : object);
}

static void foresee_object(void *context, const struct object_summary *summary)
{
    map_prefetch(&((struct engine *)context)->cache.objects, summary->key);
}

static void start_policies(struct engine *engine)
{
    struct cache *cache = &engine->cache;
    struct policy_config config = engine->config->policy;

    config.capacity = engine->config->cache_size;
    cache->policy = policy_create(&config);
    cache->pbc.period = engine->config->pbc_period;
    cache->evaluator = NULL;
    if (engine->config->stream_policy == STREAM_POLICY_PBC) {
        struct priority_function function = pbc_function(&cache->pbc);

        cache->evaluator = evaluator_register(&cache->pool, &function);
    }
}

static void stop_policies(struct cache *cache)
{
    if (cache->evaluator)
        evaluator_destroy(cache->evaluator);
    policy_destroy(cache->policy);
}

void cache_open(struct engine *engine)
{
    pool_init(&engine->cache.pool);
    start_policies(engine);
    map_reserve(&engine->cache.objects, store_object_count(engine->store));
    store_visit_objects(engine->store, restore_object, foresee_object, engine);
    engine->cache.pins_changed = store_needs_back_up(engine->store);
}

int cache_check_size(struct engine *engine, uint64_t size, struct error *error)
{
    /* At start, the least that the index can take beside them, since a size that held them last
     * time must not be refused. Later, the most. */
    uint64_t pinned = engine->cache.pinned_bytes,
             least = pinned + pinned / 1024 + 192 * KIB +
                     (engine->started
                          ? engine->cache.pinned_objects * CACHE_INDEX_BYTES_PER_PIN + 128 * KIB
                          : 0);
    struct units_text asked = units_format_size(size), taken = units_format_size(pinned);

    if (pinned && size < least)
        return error_set(
            error, -ENOSPC,
            "cache_size of %s: too small for the %s that is pinned (unpin something first)",
            asked.text, taken.text);
    return 0;
}

static int compare_use(const void *left, const void *right)
{
    int64_t a = (*(struct object *const *)left)->summary.used_at,
            b = (*(struct object *const *)right)->summary.used_at;

    return (a > b) - (a < b);
}

/* Every object: the current, the fallbacks, and those that live only while they are open. */
static struct object **all_objects(struct engine *engine, size_t *count)
{
    struct cache *cache = &engine->cache;
    const struct map *maps[] = {&cache->objects, &cache->fallbacks};
    size_t most = cache->objects.count + cache->fallbacks.count;

    list_for_each(link, &engine->opens.open_objects)
        most++;
    struct object **objects = memory_zeroed(most, sizeof(*objects));

    for (size_t i = 0, cursor = 0; i < COUNT_OF(maps); i++, cursor = 0)
        for (struct object *object; (object = map_next(maps[i], &cursor));)
            objects[(*count)++] = object;
    list_for_each(link, &engine->opens.open_objects) {
        struct object *object = container_of(link, struct open_object, link)->object;

        if (!cache_owns(cache, object))
            objects[(*count)++] = object;
    }
    return objects;
}

void cache_reconfigure(struct engine *engine)
{
    struct cache *cache = &engine->cache;
    size_t count = 0;
    struct object **objects = all_objects(engine, &count);

    stop_policies(cache);
    start_policies(engine);
    qsort(objects, count, sizeof(*objects), compare_use);
    for (struct object **at = objects; at < objects + count; at++) {
        struct object *object = *at;

        /* The room may be less now, and whoever kept it will say so again. */
        object->kept = false;
        if (object->stream)
            stream_pin(object->stream, object->summary.pinned);
        if (object->stream)
            stream_regrade(object->stream);
        if (!object->ranked)
            continue;
        cache_rank(engine, object, (uint64_t)CLAMP(object->summary.used_at, 0, cache->last_use));
        if (!object->opened && !object->summary.pinned)
            policy_protect(cache->policy, object->ranked, false);
    }
    free(objects);
    store_budget(engine->store)->limit = engine->config->cache_size;
    store_compact(engine->store);
    cache_trim(engine);
}

void cache_trim(struct engine *engine)
{
    struct cache *cache = &engine->cache;
    struct budget *budget = store_budget(engine->store);

    while (cache->unfit_count)
        cache_destroy(engine, cache->unfit[--cache->unfit_count]);
    if (budget_shortfall(budget, 0))
        store_compact(engine->store);
    /* In halves, because the index shrinks with what is evicted. */
    for (bool freed = true; freed && budget_shortfall(budget, 0);) {
        uint64_t shortfall = budget_shortfall(budget, 0);
        uint64_t bytes = shortfall > budget->limit / 16 ? shortfall / 2 : shortfall;

        freed = cache_give_way(engine, BUDGET_INDEX, 0, bytes, bytes);
        store_compact(engine->store);
    }
    cache->trimmed = true;
    cache->overfull = budget_shortfall(budget, 0) > 0;
}

static void on_trim_due(struct task *task)
{
    struct engine *engine = container_of(task, struct engine, cache.trim);

    engine->cache.trim_posted = false;
    cache_trim(engine);
}

void cache_trim_soon(struct engine *engine)
{
    struct cache *cache = &engine->cache;

    if (!cache->overfull || cache->trim_posted || engine->waiters.closing)
        return;
    cache->trim_posted = true;
    cache->trim.deliver = on_trim_due;
    mailbox_post(&engine->mailbox, &cache->trim);
}

static void free_object(struct object *object)
{
    if (object->stream)
        stream_destroy(object->stream);
    free(object);
}

void cache_close(struct engine *engine)
{
    struct cache *cache = &engine->cache;
    size_t cursor = 0;

    for (struct object *object; (object = map_next(&cache->objects, &cursor));)
        free_object(object);
    cursor = 0;
    for (struct object *object; (object = map_next(&cache->fallbacks, &cursor));)
        free_object(object);
    map_clear(&cache->fallbacks);
    while (cache->unfit_count)
        free_object(cache->unfit[--cache->unfit_count]);
    free(cache->unfit);
    map_clear(&cache->objects);
    stop_policies(cache);
}
