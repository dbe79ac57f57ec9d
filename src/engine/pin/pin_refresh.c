#include "engine/pin/pin_refresh.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "engine/pin/warmup.h"
#include "engine/tree/folder.h"

#include <errno.h>
#include <math.h>

/* Rounds come once a ttl, but at least SHORTEST_PAUSE apart. After a round that has failed, the
 * next comes within RETRY_PAUSE. */
static const double SHORTEST_PAUSE = 2, RETRY_PAUSE = 30, LONGEST_PAUSE = 1e7;

/* While no pinned file changes or is opened, each pause is twice the last, up to so many ttls. */
enum { MOST_IDLE_TTLS = 12 };

struct tidying {
    struct pinning *pinning;
    struct warmup_findings findings;
    bool sweeps;
    store_saved_fn *done;
    void *owner;
};

struct update {
    struct pinning *pinning;
    uint64_t key;
    struct list watchers;
};

static bool may_follow(const struct pinning *pinning)
{
    return !pinning->core->config->offline && !pinning->core->config->metered &&
           !pinning->core->closing;
}

static void on_round_due(uv_timer_t *timer);

static void plan_round(struct pinning *pinning, double seconds)
{
    if (pinning->cache->pins.count && may_follow(pinning) && !pinning->round)
        uv_timer_start(&pinning->timer, on_round_due, (uint64_t)(1000 * seconds), 0);
}

static double usual_pause(const struct pinning *pinning)
{
    return pinning->hastened ? SHORTEST_PAUSE
                             : CLAMP(pinning->core->config->ttl, SHORTEST_PAUSE, LONGEST_PAUSE);
}

void pin_refresh_hasten(struct pinning *pinning)
{
    const uv_timer_t *timer = &pinning->timer;

    pinning->hastened = true;
    pinning->idle_ttls = 0;
    if (!uv_is_active((const uv_handle_t *)timer) ||
        (double)uv_timer_get_due_in(timer) > 1000 * SHORTEST_PAUSE)
        plan_round(pinning, SHORTEST_PAUSE);
}

static void on_returned(struct waiter *waiter)
{
    struct pinning *pinning = container_of(waiter, struct pinning, resumer);

    pinning->idle_ttls = 0;
    plan_round(pinning, 0);
}

void pin_refresh_on_return(struct pinning *pinning)
{
    pinning->resumer.run = on_returned;
    if (!list_is_linked(&pinning->resumer.queue_link))
        waiter_park(pinning->core, &pinning->resumer, &pinning->upstream->awaiting_return,
                    WAIT_OTHER);
}

static bool is_still_pinned(const struct tidying *tidying, const struct found_object *found)
{
    const struct pinning *pinning = tidying->pinning;
    char *path = tidying->sweeps ? names_path_of_saved(pinning->core, found->url) : NULL;
    bool vanished = path && !map_get(&tidying->findings.keys, found->summary.key) &&
                    !pins_cover(&tidying->findings.doubts, found->url);

    free(path);
    return (pins_cover(&pinning->cache->pins, found->url) && !vanished) ||
           warmup_covers(pinning, found->url);
}

static void on_pinned_found(void *owner, int result, const struct found_object *objects,
                            size_t count)
{
    struct tidying *tidying = owner;
    struct pinning *pinning = tidying->pinning;

    for (size_t i = 0; i < count; i++) {
        struct object *object = cache_find_again(pinning->cache, &objects[i].summary);

        if (object && objects[i].missing) {
            log_warning("%s: its pinned copy has been deleted from the cache",
                        names_url_of_saved(objects[i].url));
            cache_evict(pinning->cache, object);
            pin_refresh_hasten(pinning);
        } else if (object && !is_still_pinned(tidying, &objects[i])) {
            cache_pin(pinning->cache, object, false);
        }
    }
    if (pinning->cache->pins_changed) {
        folder_save_all(pinning->tree);
        cache_drop_unwanted(pinning->cache);
        pinning->cache->pins_changed = false;
        store_back_up(pinning->core->store, tidying->done, tidying->owner);
    } else if (tidying->done) {
        tidying->done(tidying->owner, result);
    }
    if (!uv_is_active((uv_handle_t *)&pinning->timer))
        plan_round(pinning, usual_pause(pinning));
    map_clear(&tidying->findings.keys);
    pins_clear(&tidying->findings.doubts);
    free(tidying);
}

void pin_refresh_tidy(struct pinning *pinning, struct warmup_findings *findings,
                      store_saved_fn *done, void *owner)
{
    struct tidying *tidying = memory_new(struct tidying);

    *tidying = (struct tidying){
        .pinning = pinning, .sweeps = findings != NULL, .done = done, .owner = owner};
    if (findings)
        tidying->findings = *findings;
    store_find_objects(pinning->core->store, NULL, on_pinned_found, tidying);
}

static void complain(const struct pinning *pinning, int result, const struct error *error)
{
    if (result < 0 && may_follow(pinning))
        log_warning("cannot update a pin: %s", error->text);
}

static bool has_been_used(const struct pinning *pinning)
{
    return pinning->core->counters.pinned_accesses != pinning->accesses_at_round;
}

static void back_off(struct pinning *pinning, const struct warmup *round, int result)
{
    struct warmup_progress progress = warmup_progress(round);
    bool changed = progress.downloaded_bytes || progress.files != pinning->files_at_round;

    if (result < 0 || pinning->hastened)
        pinning->idle_ttls = 0;
    else
        pinning->idle_ttls = changed ? 1 : CLAMP(2 * pinning->idle_ttls, 1, MOST_IDLE_TTLS);
    pinning->files_at_round = progress.files;
    pinning->round_ended_at = clock_boot_seconds();
}

/* The timer goes on once a ttl, so that the first use of a pin ends a long pause. */
static bool puts_round_off(struct pinning *pinning)
{
    if (has_been_used(pinning))
        pinning->idle_ttls = 0;
    if (pinning->idle_ttls <= 1)
        return false;
    double wait = pinning->round_ended_at + pinning->idle_ttls * pinning->core->config->ttl -
                  clock_boot_seconds();

    if (wait > 0)
        plan_round(pinning, fmin(wait + 0.001, usual_pause(pinning)));
    return wait > 0;
}

static void on_round_done(void *owner, struct warmup *warmup, int result, const struct error *error)
{
    struct pinning *pinning = owner;
    struct warmup_findings findings;

    pinning->round = NULL;
    complain(pinning, result, error);
    back_off(pinning, warmup, result);
    if (pinning->pins_at_round == pinning->cache->pins.changes &&
        warmup_take_findings(warmup, &findings))
        pin_refresh_tidy(pinning, &findings, NULL, NULL);
    plan_round(pinning, fmin(usual_pause(pinning), result < 0 ? RETRY_PAUSE : INFINITY));
}

static void on_round_due(uv_timer_t *timer)
{
    struct pinning *pinning = container_of(timer, struct pinning, timer);

    if (puts_round_off(pinning))
        return;
    char **paths = memory_zeroed(pinning->cache->pins.count, sizeof(*paths));
    size_t count = 0;

    for (size_t i = 0; i < pinning->cache->pins.count; i++)
        count += (paths[count] =
                      names_path_of_saved(pinning->core, pinning->cache->pins.names[i])) != NULL;
    pinning->pins_at_round = pinning->cache->pins.changes;
    pinning->accesses_at_round = pinning->core->counters.pinned_accesses;
    pinning->hastened = false;
    if (count && may_follow(pinning))
        pinning->round = warmup_start(pinning, WARMUP_UPDATE, paths, count, on_round_done, pinning);
    else
        tree_walk_clear(pinning->tree, &(struct tree_walk){.paths = paths, .path_count = count});
}

void pin_refresh_restart(struct pinning *pinning)
{
    uv_timer_stop(&pinning->timer);
    pinning->idle_ttls = 0;
    if (pinning->round &&
        (!may_follow(pinning) || pinning->pins_at_round != pinning->cache->pins.changes)) {
        warmup_cancel(pinning->round);
        pinning->round = NULL;
    }
    plan_round(pinning, 0);
}

static void on_file_updated(void *owner, struct warmup *warmup, int result,
                            const struct error *error)
{
    struct update *update = owner;

    (void)warmup;
    complain(update->pinning, result, error);
    map_remove(&update->pinning->updates, update->key);
    waiter_wake_all(&update->watchers, 0);
    free(update);
}

/* The file layer's update_pin. */
static struct list *update_file(void *context, const struct node *node)
{
    struct pinning *pinning = context;
    uint64_t key = node_key(pinning->tree, node);

    if (!may_follow(pinning) || upstream_is_cut_off(pinning->upstream) ||
        map_get(&pinning->updates, key))
        return NULL;
    struct update *update = memory_new(struct update);
    char **path = memory_new(char *);

    *update = (struct update){.pinning = pinning, .key = key};
    list_init(&update->watchers);
    map_put(&pinning->updates, key, update);
    *path = node_path(node, true);
    warmup_start(pinning, WARMUP_UPDATE, path, 1, on_file_updated, update);
    return &update->watchers;
}

void pin_refresh_init(struct pinning *pinning, struct files *files)
{
    *pinning =
        (struct pinning){files->core, files->upstream, files->cache, files->tree, .files = files};
    files->update_pin = update_file;
    files->update_context = pinning;
    list_init(&pinning->warmups);
    uv_timer_init(&pinning->core->loop, &pinning->timer);
}

void pin_refresh_close(struct pinning *pinning)
{
    if (pinning->core->started)
        folder_save_all(pinning->tree);
    if (pinning->core->started && pinning->cache->pins_changed)
        pin_refresh_tidy(pinning, NULL, NULL, NULL);
    store_flush(pinning->core->store);
    map_clear(&pinning->updates);
    uv_close((uv_handle_t *)&pinning->timer, NULL);
}
