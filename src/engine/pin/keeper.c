#include "engine/pin/keeper.h"

#include "base/log.h"
#include "base/memory.h"
#include "engine/pin/haul.h"
#include "engine/state.h"
#include "engine/tree/folder.h"

#include <errno.h>
#include <math.h>

/* Rounds come once a ttl, but not more often than the first, and after a failure by the second. */
static const double SHORTEST_PAUSE = 2, RETRY_PAUSE = 30, LONGEST_PAUSE = 1e7;

struct tidying {
    struct engine *engine;
    struct census census;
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
    if (engine->pins.count && may_follow(engine) && !engine->keeper.round)
        uv_timer_start(&engine->keeper.timer, on_round_due, (uint64_t)(1000 * seconds), 0);
}

static double usual_pause(const struct engine *engine)
{
    return engine->keeper.hastened ? SHORTEST_PAUSE
                                   : CLAMP(engine->config->ttl, SHORTEST_PAUSE, LONGEST_PAUSE);
}

void keeper_hasten(struct engine *engine)
{
    const uv_timer_t *timer = &engine->keeper.timer;

    engine->keeper.hastened = true;
    if (!uv_is_active((const uv_handle_t *)timer) ||
        (double)uv_timer_get_due_in(timer) > 1000 * SHORTEST_PAUSE)
        plan_round(engine, SHORTEST_PAUSE);
}

static bool is_still_pinned(const struct tidying *tidying, const struct found_object *found)
{
    const struct engine *engine = tidying->engine;
    char *path = tidying->sweeps ? pins_path(engine, found->url) : NULL;
    bool vanished = path && !map_get(&tidying->census.keys, found->summary.key) &&
                    !pins_cover(&tidying->census.doubts, found->url);

    free(path);
    return (pins_cover(&engine->pins, found->url) && !vanished) || haul_covers(engine, found->url);
}

static void on_pinned_found(void *owner, int result, const struct found_object *objects,
                            size_t count)
{
    struct tidying *tidying = owner;
    struct engine *engine = tidying->engine;

    for (size_t i = 0; i < count; i++) {
        struct object *object = catalog_find_again(&engine->catalog, &objects[i].summary);

        if (object && objects[i].missing) {
            log_warning("%s: its pinned copy has been deleted from the cache",
                        pins_url(objects[i].url));
            catalog_evict(engine, object);
            keeper_hasten(engine);
        } else if (object && !is_still_pinned(tidying, &objects[i])) {
            catalog_pin(engine, object, false);
        }
    }
    if (engine->catalog.pins_changed) {
        folder_save_all(&engine->tree);
        engine->catalog.pins_changed = false;
        store_back_up(engine->store, tidying->done, tidying->owner);
    } else if (tidying->done) {
        tidying->done(tidying->owner, result);
    }
    if (!uv_is_active((uv_handle_t *)&engine->keeper.timer))
        plan_round(engine, usual_pause(engine));
    map_clear(&tidying->census.keys);
    pins_clear(&tidying->census.doubts);
    free(tidying);
}

void keeper_tidy(struct engine *engine, struct census *census, store_saved_fn *done, void *owner)
{
    struct tidying *tidying = memory_new(struct tidying);

    *tidying =
        (struct tidying){.engine = engine, .sweeps = census != NULL, .done = done, .owner = owner};
    if (census)
        tidying->census = *census;
    store_find_objects(engine->store, NULL, on_pinned_found, tidying);
}

static void complain(const struct engine *engine, int result, const struct error *error)
{
    if (result < 0 && may_follow(engine))
        log_warning("cannot update a pin: %s", error->text);
}

static void on_round_done(void *owner, struct haul *haul, int result, const struct error *error)
{
    struct engine *engine = owner;
    struct census census;

    engine->keeper.round = NULL;
    complain(engine, result, error);
    if (engine->keeper.pins_at_round == engine->pins.changes && haul_take_census(haul, &census))
        keeper_tidy(engine, &census, NULL, NULL);
    plan_round(engine, fmin(usual_pause(engine), result < 0 ? RETRY_PAUSE : INFINITY));
}

static void on_round_due(uv_timer_t *timer)
{
    struct engine *engine = container_of(timer, struct engine, keeper.timer);
    char **paths = memory_zeroed(engine->pins.count, sizeof(*paths));
    size_t count = 0;

    for (size_t i = 0; i < engine->pins.count; i++)
        count += (paths[count] = pins_path(engine, engine->pins.names[i])) != NULL;
    engine->keeper.pins_at_round = engine->pins.changes;
    engine->keeper.hastened = false;
    if (count && may_follow(engine))
        engine->keeper.round = haul_start(engine, HAUL_UPDATE, paths, count, on_round_done, engine);
    else
        survey_clear(engine, &(struct survey){.paths = paths, .path_count = count});
}

void keeper_restart(struct engine *engine)
{
    struct keeper *keeper = &engine->keeper;

    uv_timer_stop(&keeper->timer);
    if (keeper->round && (!may_follow(engine) || keeper->pins_at_round != engine->pins.changes)) {
        haul_cancel(keeper->round);
        keeper->round = NULL;
    }
    plan_round(engine, 0);
}

static void on_file_updated(void *owner, struct haul *haul, int result, const struct error *error)
{
    struct update *update = owner;

    (void)haul;
    complain(update->engine, result, error);
    map_remove(&update->engine->keeper.updates, update->key);
    waiter_wake_all(&update->watchers, 0);
    free(update);
}

struct list *keeper_update_file(struct engine *engine, const struct node *node)
{
    uint64_t key = node_key(engine, node);

    if (!may_follow(engine) || waiters_have_given_up(engine) ||
        map_get(&engine->keeper.updates, key))
        return NULL;
    struct update *update = memory_new(struct update);
    char **path = memory_new(char *);

    *update = (struct update){.engine = engine, .key = key};
    list_init(&update->watchers);
    map_put(&engine->keeper.updates, key, update);
    *path = node_path(node, true);
    haul_start(engine, HAUL_UPDATE, path, 1, on_file_updated, update);
    return &update->watchers;
}

void keeper_init(struct engine *engine)
{
    list_init(&engine->keeper.hauls);
    uv_timer_init(&engine->loop, &engine->keeper.timer);
}

void keeper_close(struct engine *engine)
{
    if (engine->started)
        folder_save_all(&engine->tree);
    if (engine->started && engine->catalog.pins_changed)
        keeper_tidy(engine, NULL, NULL, NULL);
    store_flush(engine->store);
    map_clear(&engine->keeper.updates);
    uv_close((uv_handle_t *)&engine->keeper.timer, NULL);
}
