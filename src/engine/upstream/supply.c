#include "engine/upstream/supply.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "engine/state.h"

#include <assert.h>
#include <errno.h>
#include <math.h>

enum { WATCH_MS = 100 };

/* Between looks for a silent origin's return. */
static const double SCOUT_SECONDS = 2;

/* For an origin that has not been measured. */
static const double ASSUMED_ROUND_TRIP = 0.05, ASSUMED_RATE = 10e6;

#define for_each_source(source, engine)                                                            \
    for (const struct source *source = (engine)->supply.sources;                                   \
         (source) < (engine)->supply.sources + (engine)->supply.count; (source)++)

static struct order *order_of(struct list *link)
{
    return container_of(link, struct order, link);
}

void source_add(struct engine *engine, const struct source_operations *operations, void *source,
                bool defines_tree)
{
    struct supply *supply = &engine->supply;

    assert(supply->count < SUPPLY_MOST_SOURCES);
    supply->sources[supply->count++] = (struct source){operations, source};
    supply->defines_tree |= defines_tree;
}

static void release(struct order *order)
{
    for_each_source(source, order->engine) source->operations->release(source->state, order);
}

static void free_ended(struct supply *supply)
{
    for (struct list *link; (link = list_pop(&supply->ended));) {
        struct order *order = order_of(link);

        release(order);
        free(order->url);
        free(order);
    }
}

static bool origin_is_silent(const struct engine *engine)
{
    return origin_is_down(engine->origin) ||
           engine->supply.silent_at > origin_progress_at(engine->origin);
}

static void on_watch(uv_timer_t *watch)
{
    struct engine *engine = container_of(watch, struct engine, supply.watch);
    double now = clock_seconds();

    list_for_each(link, &engine->supply.orders)
        leg_watch(order_of(link), now);
    if ((engine->supply.waiting_orders && !engine->config->metered ? source_origin_is_usable(engine)
                                                                   : !origin_is_silent(engine)) &&
        engine->supply.was_silent)
        source_reconsider(engine);
    if (list_is_empty(&engine->supply.orders))
        uv_timer_stop(watch);
}

/* An order that is run may end or place any other, so each waits on a list of our own. */
static void on_pump(uv_idle_t *pump)
{
    struct engine *engine = container_of(pump, struct engine, supply.pump);
    struct supply *supply = &engine->supply;
    struct list due;

    uv_idle_stop(pump);
    free_ended(supply);
    if (!supply->count)
        return;
    list_init(&due);
    list_for_each(link, &supply->orders) {
        if (order_of(link)->due && !order_of(link)->paused) {
            list_remove(link);
            list_append(&due, link);
        }
    }
    for (struct list *link; (link = list_pop(&due));) {
        list_append(&supply->orders, link);
        release(order_of(link));
        order_of(link)->due = false;
        order_advance(order_of(link));
    }
    if (!list_is_empty(&supply->orders) && !uv_is_active((uv_handle_t *)&supply->watch))
        uv_timer_start(&supply->watch, on_watch, WATCH_MS, WATCH_MS);
}

void supply_pump_soon(struct engine *engine)
{
    uv_idle_start(&engine->supply.pump, on_pump);
}

void source_reconsider(struct engine *engine)
{
    bool silent = origin_is_silent(engine);

    if (!engine->supply.count)
        return;
    engine->supply.was_silent = silent;
    list_for_each(link, &engine->supply.orders) {
        struct order *order = order_of(link);

        if (!silent && order->result != -EBADMSG) {
            order->origin_failed = false;
            order->result = 0;
        }
        if (order->waiting ||
            (order->request && silent && !order->impatient && order->asked_at > 0))
            order_restart(order);
    }
}

static void on_scouted(void *owner, int result, const struct probe_result *found,
                       const struct error *error)
{
    struct engine *engine = owner;
    struct supply *supply = &engine->supply;

    (void)found;
    (void)error;
    supply->scout = NULL;
    if (result != -EHOSTUNREACH && !origin_is_silent(engine)) {
        supply->scout_seconds = clock_seconds() - supply->scouted_at;
        source_reconsider(engine);
    }
    supply->scouted_at = clock_seconds();
}

bool source_origin_is_usable(struct engine *engine)
{
    struct supply *supply = &engine->supply;
    double now = clock_seconds();

    if (!origin_is_silent(engine))
        return true;
    if (!supply->scout && !engine->config->offline && !engine->waiters.closing &&
        now > fmax(supply->scouted_at, supply->silent_at) + SCOUT_SECONDS) {
        supply->scouted_at = now;
        supply->scout = probe_reach(engine->origin, engine->tree.root_url, on_scouted, engine);
        request_hurry(supply->scout);
        request_expect_server(supply->scout);
    }
    return false;
}

void source_note_origin_silent(struct engine *engine)
{
    if (!origin_is_silent(engine))
        engine->supply.silent_at = clock_seconds();
    engine->supply.was_silent = true;
}

double source_origin_patience(const struct engine *engine)
{
    return fmax(WAITER_PATIENCE_SECONDS, 3 * engine->supply.scout_seconds);
}

double source_origin_seconds(const struct engine *engine, uint64_t bytes, bool queued)
{
    const struct link *link = &engine->supply.origin_link;
    double rate = link->rate > 0 ? link->rate : ASSUMED_RATE;

    if (engine->config->max_rate)
        rate = fmin(rate, (double)engine->config->max_rate);
    return (link->round_trip > 0 ? link->round_trip : ASSUMED_ROUND_TRIP) +
           (double)(bytes + (queued ? link->in_flight : 0)) / rate;
}

void supply_notice(struct engine *engine, const struct event *event)
{
    for_each_source(source, engine) source->operations->notice(source->state, event);
}

void supply_report(struct engine *engine, json_t *status)
{
    if (origin_is_silent(engine))
        json_object_set_new(status, "offline", json_true());
    for_each_source(source, engine) source->operations->report(source->state, status);
}

enum opinion supply_vouch(const struct order *order, uint64_t block, const char *bytes)
{
    enum opinion opinion = OPINION_NONE;

    for_each_source(source, order->engine)
    {
        if (source->operations->vouch && opinion == OPINION_NONE)
            opinion =
                source->operations->vouch(source->state, order->key, &order->version, block, bytes);
    }
    return opinion;
}

bool supply_cooperates(const struct engine *engine)
{
    for_each_source(source, engine)
    {
        if (source->operations->admit)
            return true;
    }
    return false;
}

bool supply_give_way(struct engine *engine, bool streams)
{
    uint64_t key = 0;

    for_each_source(source, engine)
    {
        if (source->operations->victim &&
            source->operations->victim(source->state, streams, &key)) {
            source_evict(engine, key);
            return true;
        }
    }
    return false;
}

enum opinion source_admit(struct engine *engine, uint64_t key, uint64_t size, uint64_t bytes)
{
    enum opinion opinion = OPINION_NONE;

    for_each_source(source, engine)
    {
        if (source->operations->admit && opinion == OPINION_NONE)
            opinion = source->operations->admit(source->state, key, size, bytes);
    }
    return opinion;
}

bool source_timetable(struct engine *engine, uint64_t key, double *due, double *period)
{
    for_each_source(source, engine)
    {
        if (source->operations->timetable &&
            source->operations->timetable(source->state, key, due, period))
            return true;
    }
    return false;
}

/* What is fetched with them outlasts the mount that had them. */
static void note_credentials(struct engine *engine)
{
    struct buffer note = {0};

    if (engine->supply.private || !access_is_private(engine->access))
        return;
    engine->supply.private = true;
    buffer_append(&note, "1", 1);
    store_save_note(engine->store, NOTE_PRIVATE, &note);
}

void supply_init(struct engine *engine)
{
    struct supply *supply = &engine->supply;

    list_init(&supply->orders);
    list_init(&supply->ended);
    list_init(&supply->log_waiters);
    uv_idle_init(&engine->loop, &supply->pump);
    uv_timer_init(&engine->loop, &supply->watch);
    supply->private = store_has_note(engine->store, NOTE_PRIVATE);
}

void supply_start(struct engine *engine)
{
    note_credentials(engine);
    for_each_source(source, engine) source->operations->start(source->state);
}

void supply_stop(struct engine *engine)
{
    struct supply *supply = &engine->supply;
    unsigned count = supply->count;

    store_flush(engine->store);
    free_ended(supply);
    list_for_each(link, &supply->orders)
        release(order_of(link));
    if (supply->scout)
        request_cancel(supply->scout);
    supply->count = 0;
    while (count-- > 0)
        supply->sources[count].operations->close(supply->sources[count].state);
}

void supply_close(struct engine *engine)
{
    free_ended(&engine->supply);
    uv_close((uv_handle_t *)&engine->supply.pump, NULL);
    uv_close((uv_handle_t *)&engine->supply.watch, NULL);
}
