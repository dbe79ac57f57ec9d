#include "engine/pin/pin_refresh.h"

#include "base/log.h"
#include "base/memory.h"
#include "engine/pin/warmup.h"
#include "engine/state.h"
#include "engine/tree/folder.h"

#include <errno.h>
#include <math.h>

/* Rounds come once a ttl, but not more often than the first, and after a failure by the second. */
static const double SHORTEST_PAUSE = 2, RETRY_PAUSE = 30, LONGEST_PAUSE = 1e7;

struct tidying {
    struct engine *engine;
    struct warmup_findings findings;
    bool sweeps;
    store_saved_fn *done;
    void *owner;
};

struct update {
    struct engine *engine;
    uint64_t key;
    struct list watchers;
};

static bool may_follow(const struct engine *engine)
{
    return !engine->config->offline && !engine->config->metered && !engine->waiters.closing;
}

static void on_round_due(uv_timer_t *timer);

static void plan_round(struct engine *engine, double seconds)
{
    if (engine->pins.count && may_follow(engine) && !engine->refresh.round)
        uv_timer_start(&engine->refresh.timer, on_round_due, (uint64_t)(1000 * seconds), 0);
}

static double usual_pause(const struct engine *engine)
{
    return engine->refresh.hastened ? SHORTEST_PAUSE
                                    : CLAMP(engine->config->ttl, SHORTEST_PAUSE, LONGEST_PAUSE);
}

void pin_refresh_hasten(struct engine *engine)
{
    const uv_timer_t *timer = &engine->refresh.timer;

    engine->refresh.hastened = true;
    if (!uv_is_active((const uv_handle_t *)timer) ||
        (double)uv_timer_get_due_in(timer) > 1000 * SHORTEST_PAUSE)
        plan_round(engine, SHORTEST_PAUSE);
}

static bool is_still_pinned(const struct tidying *tidying, const struct found_object *found)
{
    const struct engine *engine = tidying->engine;
    char *path = tidying->sweeps ? pins_path(engine, found->url) : NULL;
    bool vanished = path && !map_get(&tidying->findings.keys, found->summary.key) &&
                    !pins_cover(&tidying->findings.doubts, found->url);

    free(path);
    return (pins_cover(&engine->pins, found->url) && !vanished) ||
           warmup_covers(engine, found->url);
}

static void on_pinned_found(void *owner, int result, const struct found_object *objects,
                            size_t count)
{
    struct tidying *tidying = owner;
    struct engine *engine = tidying->engine;

    for (size_t i = 0; i < count; i++) {
        struct object *object = cache_find_again(&engine->cache, &objects[i].summary);

        if (object && objects[i].missing) {
            log_warning("%s: its pinned copy has been deleted from the cache",
                        pins_url(objects[i].url));
            cache_evict(engine, object);
            pin_refresh_hasten(engine);
        } else if (object && !is_still_pinned(tidying, &objects[i])) {
            cache_pin(engine, object, false);
        }
    }
    if (engine->cache.pins_changed) {
        folder_save_all(&engine->tree);
        engine->cache.pins_changed = false;
        store_back_up(engine->store, tidying->done, tidying->owner);
    } else if (tidying->done) {
        tidying->done(tidying->owner, result);
    }
    if (!uv_is_active((uv_handle_t *)&engine->refresh.timer))
        plan_round(engine, usual_pause(engine));
    map_clear(&tidying->findings.keys);
    pins_clear(&tidying->findings.doubts);
    free(tidying);
}

void pin_refresh_tidy(struct engine *engine, struct warmup_findings *findings, store_saved_fn *done,
                      void *owner)
{
    struct tidying *tidying = memory_new(struct tidying);

    *tidying = (struct tidying){
        .engine = engine, .sweeps = findings != NULL, .done = done, .owner = owner};
    if (findings)
        tidying->findings = *findings;
    store_find_objects(engine->store, NULL, on_pinned_found, tidying);
}

static void complain(const struct engine *engine, int result, const struct error *error)
{
    if (result < 0 && may_follow(engine))
        log_warning("cannot update a pin: %s", error->text);
}

static void on_round_done(void *owner, struct warmup *warmup, int result, const struct error *error)
{
    struct engine *engine = owner;
    struct warmup_findings findings;

    engine->refresh.round = NULL;
    complain(engine, result, error);
    if (engine->refresh.pins_at_round == engine->pins.changes &&
        warmup_take_findings(warmup, &findings))
        pin_refresh_tidy(engine, &findings, NULL, NULL);
    plan_round(engine, fmin(usual_pause(engine), result < 0 ? RETRY_PAUSE : INFINITY));
}

static void on_round_due(uv_timer_t *timer)
{
    struct engine *engine = container_of(timer, struct engine, refresh.timer);
    char **paths = memory_zeroed(engine->pins.count, sizeof(*paths));
    size_t count = 0;

    for (size_t i = 0; i < engine->pins.count; i++)
        count += (paths[count] = pins_path(engine, engine->pins.names[i])) != NULL;
    engine->refresh.pins_at_round = engine->pins.changes;
    engine->refresh.hastened = false;
    if (count && may_follow(engine))
        engine->refresh.round =
            warmup_start(engine, WARMUP_UPDATE, paths, count, on_round_done, engine);
    else
        tree_walk_clear(engine, &(struct tree_walk){.paths = paths, .path_count = count});
}

void pin_refresh_restart(struct engine *engine)
{
    struct pin_refresh *refresh = &engine->refresh;

    uv_timer_stop(&refresh->timer);
    if (refresh->round && (!may_follow(engine) || refresh->pins_at_round != engine->pins.changes)) {
        warmup_cancel(refresh->round);
        refresh->round = NULL;
    }
    plan_round(engine, 0);
}

static void on_file_updated(void *owner, struct warmup *warmup, int result,
                            const struct error *error)
{
    struct update *update = owner;

    (void)warmup;
    complain(update->engine, result, error);
    map_remove(&update->engine->refresh.updates, update->key);
    waiter_wake_all(&update->watchers, 0);
    free(update);
}

struct list *pin_refresh_update_file(struct engine *engine, const struct node *node)
{
    uint64_t key = node_key(engine, node);

    if (!may_follow(engine) || waiters_have_given_up(engine) ||
        map_get(&engine->refresh.updates, key))
        return NULL;
    struct update *update = memory_new(struct update);
    char **path = memory_new(char *);

    *update = (struct update){.engine = engine, .key = key};
    list_init(&update->watchers);
    map_put(&engine->refresh.updates, key, update);
    *path = node_path(node, true);
    warmup_start(engine, WARMUP_UPDATE, path, 1, on_file_updated, update);
    return &update->watchers;
}

void pin_refresh_init(struct engine *engine)
{
    list_init(&engine->refresh.warmups);
    uv_timer_init(&engine->loop, &engine->refresh.timer);
}

void pin_refresh_close(struct engine *engine)
{
    if (engine->started)
        folder_save_all(&engine->tree);
    if (engine->started && engine->cache.pins_changed)
        pin_refresh_tidy(engine, NULL, NULL, NULL);
    store_flush(engine->store);
    map_clear(&engine->refresh.updates);
    uv_close((uv_handle_t *)&engine->refresh.timer, NULL);
}
