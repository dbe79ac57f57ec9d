/* The cache as a whole: reading it at start, fitting it to new settings, and closing it. */
#include "base/block.h"
#include "base/memory.h"
#include "base/units.h"
#include "engine/cache/eviction.h"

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

/* Of two versions of a file, the older is a pin's fallback, or was open at a crash. */
static void set_aside(struct cache *cache, struct object *object)
{
    const struct object_summary *summary = &object->summary,
                                *newer = &cache_find(cache, summary->key)->summary;
    struct object *rival = cache_find_fallback(cache, summary->key);

    if (!summary->pinned || summary->cached != summary->size ||
        (newer->pinned && newer->cached == newer->size) ||
        (rival && rival->summary.id > summary->id)) {
        cache_mark_unwanted(cache, object);
        return;
    }
    if (rival)
        cache_mark_unwanted(cache, rival);
    map_put(&cache->fallbacks, summary->key, object);
}

/* A program may still be reading a stream that an earlier mount lent to the kernel. It would see a
 * hole but not a deletion, so such a stream counts as a file, which is evicted whole. */
static void restore_class(struct cache *cache, struct object *object)
{
    const struct object_summary *summary = &object->summary;

    cache_enter_class(cache, object, (uint64_t)cache->last_use);
    if (!object->stream || summary->cached != summary->size ||
        !store_is_open_elsewhere(cache->core->store, summary->id))
        return;
    stream_destroy(object->stream);
    object->stream = NULL;
    cache_rank(cache, object, (uint64_t)cache->last_use);
}

static void restore_object(void *context, const struct object_summary *summary)
{
    struct cache *cache = context;
    struct object *object = memory_new(struct object);
    struct object *rival = cache_find(cache, summary->key);
    bool possible = block_count(summary->size) <= STREAM_MAX_BLOCKS;

    object->summary = *summary;
    object->summary.pinned = false;
    cache->last_use = CLAMP(summary->used_at, cache->last_use, INT64_MAX / 2);
    if (possible)
        restore_class(cache, object);
    if (object->stream) {
        object->summary.cached = 0;
        store_visit_blocks(cache->core->store, summary->id, restore_block, object);
    }
    struct budget *budget = cache_budget(cache);

    budget_assume(budget, object->stream ? BUDGET_STREAMS : BUDGET_FILES,
                  budget_charge(budget, summary->size, object->summary.cached));
    if (object->ranked)
        policy_protect(cache->policy, object->ranked, false);

    if (summary->pinned)
        cache_mark_pinned(cache, object, true);
    if (!possible || !summary->cached || object->summary.cached != summary->cached) {
        cache_mark_unwanted(cache, object);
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
    map_prefetch(&((struct cache *)context)->objects, summary->key);
}

static void start_policies(struct cache *cache)
{
    struct policy_config config = cache->core->config->policy;

    config.capacity = cache->core->config->cache_size;
    cache->policy = policy_create(&config);
    cache->pbc.period = cache->core->config->pbc_period;
    cache->evaluator = NULL;
    if (cache->core->config->stream_policy == STREAM_POLICY_PBC) {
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

void cache_open(struct cache *cache, struct core *core, struct upstream *upstream)
{
    cache->core = core;
    cache->upstream = upstream;
    list_init(&cache->trim_waiters);
    uv_timer_init(&core->loop, &cache->drop_timer);
    pool_init(&cache->pool);
    start_policies(cache);
    map_reserve(&cache->objects, store_object_count(cache->core->store));
    store_visit_objects(cache->core->store, restore_object, foresee_object, cache);
    cache->pins_changed = store_needs_back_up(cache->core->store);
}

int cache_check_size(struct cache *cache, uint64_t size, struct error *error)
{
    /* The index needs room beside the pins. At start the estimate of that is low, because a size
     * that held them last time must not be refused; later it is high. */
    uint64_t pinned = cache->pinned_bytes,
             least = pinned + pinned / 1024 + 192 * KIB +
                     (cache->core->started
                          ? cache->pinned_objects * CACHE_INDEX_BYTES_PER_PIN + 128 * KIB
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
static struct object **all_objects(struct cache *cache, size_t *count)
{
    const struct map *maps[] = {&cache->objects, &cache->fallbacks, &cache->open};
    struct object **objects = memory_zeroed(
        cache->objects.count + cache->fallbacks.count + cache->open.count, sizeof(*objects));

    for (size_t i = 0, cursor = 0; i < COUNT_OF(maps); i++, cursor = 0)
        for (struct object *object; (object = map_next(maps[i], &cursor));)
            if (maps[i] != &cache->open || !cache_owns(cache, object))
                objects[(*count)++] = object;
    return objects;
}

void cache_reconfigure(struct cache *cache)
{
    size_t count = 0;
    struct object **objects = all_objects(cache, &count);

    cache_drop_unwanted(cache);
    stop_policies(cache);
    start_policies(cache);
    qsort(objects, count, sizeof(*objects), compare_use);
    for (struct object **at = objects; at < objects + count; at++) {
        struct object *object = *at;

        /* There may be less room now. A source that still wants the file kept will say so again. */
        object->kept = false;
        if (object->stream)
            cache_protect(cache, object);
        if (!object->ranked)
            continue;
        cache_rank(cache, object, (uint64_t)CLAMP(object->summary.used_at, 0, cache->last_use));
        if (!object->opened && !object->summary.pinned)
            policy_protect(cache->policy, object->ranked, false);
    }
    free(objects);
    cache_budget(cache)->limit = cache->core->config->cache_size;
    eviction_trim(cache, true);
}

static void free_object(struct object *object)
{
    if (object->stream)
        stream_destroy(object->stream);
    free(object);
}

void cache_close(struct cache *cache)
{
    size_t count = 0;
    struct object **objects = all_objects(cache, &count);

    while (count)
        free_object(objects[--count]);
    while (cache->unwanted_count)
        free_object(cache->unwanted[--cache->unwanted_count]);
    free(objects);
    free(cache->unwanted);
    map_clear(&cache->objects);
    map_clear(&cache->fallbacks);
    map_clear(&cache->open);
    pins_clear(&cache->pins);
    uv_close((uv_handle_t *)&cache->drop_timer, NULL);
    stop_policies(cache);
}
