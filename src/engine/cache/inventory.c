/* The catalog as a whole: reading it at start, fitting it to new settings, and closing it. */
#include "base/block.h"
#include "base/memory.h"
#include "base/units.h"
#include "engine/fetch/content.h"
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

static void mark_unfit(struct catalog *catalog, struct object *object)
{
    catalog->unfit = memory_grow(catalog->unfit, &catalog->unfit_capacity, catalog->unfit_count + 1,
                                 sizeof(*catalog->unfit));
    catalog->unfit[catalog->unfit_count++] = object;
}

/* Of two versions of a file, the older is a pin's fallback, or was open at a crash. */
static void set_aside(struct catalog *catalog, struct object *object)
{
    const struct object_summary *summary = &object->summary,
                                *newer = &catalog_find(catalog, summary->key)->summary;

    if (summary->pinned && summary->cached == summary->size &&
        !(newer->pinned && newer->cached == newer->size) &&
        !catalog_find_fallback(catalog, summary->key))
        map_put(&catalog->fallbacks, summary->key, object);
    else
        mark_unfit(catalog, object);
}

static void restore_object(void *context, const struct object_summary *summary)
{
    struct engine *engine = context;
    struct catalog *catalog = &engine->catalog;
    struct object *object = memory_new(struct object);
    struct object *rival = catalog_find(catalog, summary->key);
    bool possible = block_count(summary->size) <= STREAM_MAX_BLOCKS;

    object->summary = *summary;
    object->summary.pinned = false;
    catalog->last_use = CLAMP(summary->used_at, catalog->last_use, INT64_MAX / 2);
    if (possible)
        catalog_enter_class(engine, object, (uint64_t)catalog->last_use);
    if (object->stream) {
        object->summary.cached = 0;
        store_visit_blocks(engine->store, summary->id, restore_block, object);
    }
    struct budget *budget = store_budget(engine->store);

    budget_assume(budget, object->stream ? BUDGET_STREAMS : BUDGET_FILES,
                  budget_charge(budget, summary->size, object->summary.cached));
    if (object->ranked)
        policy_protect(catalog->policy, object->ranked, false);

    if (summary->pinned)
        catalog_mark_pinned(engine, object, true);
    if (!possible || !summary->cached || object->summary.cached != summary->cached) {
        mark_unfit(catalog, object);
        return;
    }
    bool newest = !rival || rival->summary.id < summary->id;

    if (newest)
        map_put(&catalog->objects, summary->key, object);
    if (rival)
        set_aside(catalog, newest ? rival : object);
}

static void foresee_object(void *context, const struct object_summary *summary)
{
    map_prefetch(&((struct engine *)context)->catalog.objects, summary->key);
}

static void start_policies(struct engine *engine)
{
    struct catalog *catalog = &engine->catalog;
    struct policy_config config = engine->config->policy;

    config.capacity = engine->config->cache_size;
    catalog->policy = policy_create(&config);
    catalog->pbc.period = engine->config->pbc_period;
    catalog->evaluator = NULL;
    if (engine->config->stream_policy == STREAM_POLICY_PBC) {
        struct priority_function function = pbc_function(&catalog->pbc);

        catalog->evaluator = evaluator_register(&catalog->pool, &function);
    }
}

static void stop_policies(struct catalog *catalog)
{
    if (catalog->evaluator)
        evaluator_destroy(catalog->evaluator);
    policy_destroy(catalog->policy);
}

void catalog_open(struct engine *engine)
{
    pool_init(&engine->catalog.pool);
    start_policies(engine);
    map_reserve(&engine->catalog.objects, store_object_count(engine->store));
    store_visit_objects(engine->store, restore_object, foresee_object, engine);
    engine->catalog.pins_changed = store_needs_back_up(engine->store);
}

int catalog_check_size(struct engine *engine, uint64_t size, struct error *error)
{
    /* At start, the least that the index can take beside them, since a size that held them last
     * time must not be refused. Later, the most. */
    uint64_t pinned = engine->catalog.pinned_bytes,
             least = pinned + pinned / 1024 + 192 * KIB +
                     (engine->started
                          ? engine->catalog.pinned_objects * CATALOG_INDEX_BYTES_PER_PIN + 128 * KIB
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
    struct catalog *catalog = &engine->catalog;
    const struct map *maps[] = {&catalog->objects, &catalog->fallbacks};
    size_t most = catalog->objects.count + catalog->fallbacks.count;

    list_for_each(link, &engine->opens.contents)
        most++;
    struct object **objects = memory_zeroed(most, sizeof(*objects));

    for (size_t i = 0, cursor = 0; i < COUNT_OF(maps); i++, cursor = 0)
        for (struct object *object; (object = map_next(maps[i], &cursor));)
            objects[(*count)++] = object;
    list_for_each(link, &engine->opens.contents) {
        struct object *object = container_of(link, struct content, link)->object;

        if (!catalog_owns(catalog, object))
            objects[(*count)++] = object;
    }
    return objects;
}

void catalog_reconfigure(struct engine *engine)
{
    struct catalog *catalog = &engine->catalog;
    size_t count = 0;
    struct object **objects = all_objects(engine, &count);

    stop_policies(catalog);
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
        catalog_rank(engine, object,
                     (uint64_t)CLAMP(object->summary.used_at, 0, catalog->last_use));
        if (!object->content && !object->summary.pinned)
            policy_protect(catalog->policy, object->ranked, false);
    }
    free(objects);
    store_budget(engine->store)->limit = engine->config->cache_size;
    store_compact(engine->store);
    catalog_trim(engine);
}

void catalog_trim(struct engine *engine)
{
    struct catalog *catalog = &engine->catalog;
    struct budget *budget = store_budget(engine->store);

    while (catalog->unfit_count)
        catalog_destroy(engine, catalog->unfit[--catalog->unfit_count]);
    if (budget_shortfall(budget, 0))
        store_compact(engine->store);
    /* In halves, because the index shrinks with what is evicted. */
    for (bool freed = true; freed && budget_shortfall(budget, 0);) {
        uint64_t shortfall = budget_shortfall(budget, 0);
        uint64_t bytes = shortfall > budget->limit / 16 ? shortfall / 2 : shortfall;

        freed = catalog_give_way(engine, BUDGET_INDEX, 0, bytes, bytes);
        store_compact(engine->store);
    }
    catalog->trimmed = true;
    catalog->overfull = budget_shortfall(budget, 0) > 0;
}

static void on_trim_due(struct letter *letter)
{
    struct engine *engine = container_of(letter, struct engine, catalog.trim);

    engine->catalog.trim_posted = false;
    catalog_trim(engine);
}

void catalog_trim_soon(struct engine *engine)
{
    struct catalog *catalog = &engine->catalog;

    if (!catalog->overfull || catalog->trim_posted || engine->waiters.closing)
        return;
    catalog->trim_posted = true;
    catalog->trim.deliver = on_trim_due;
    mailbox_post(&engine->mailbox, &catalog->trim);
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
    cursor = 0;
    for (struct object *object; (object = map_next(&catalog->fallbacks, &cursor));)
        free_object(object);
    map_clear(&catalog->fallbacks);
    while (catalog->unfit_count)
        free_object(catalog->unfit[--catalog->unfit_count]);
    free(catalog->unfit);
    map_clear(&catalog->objects);
    stop_policies(catalog);
}
