#include "engine/upstream/dispatcher.h"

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
    for (const struct source *source = (engine)->dispatcher.sources;                               \
         (source) < (engine)->dispatcher.sources + (engine)->dispatcher.count; (source)++)

static struct upstream_request *request_of(struct list *link)
{
    return container_of(link, struct upstream_request, link);
}

void source_add(struct engine *engine, const struct source_operations *operations, void *source,
                bool defines_tree)
{
    struct dispatcher *dispatcher = &engine->dispatcher;

    assert(dispatcher->count < DISPATCHER_MOST_SOURCES);
    dispatcher->sources[dispatcher->count++] = (struct source){operations, source};
    dispatcher->defines_tree |= defines_tree;
}

static void release(struct upstream_request *request)
{
    for_each_source(source, request->engine) source->operations->release(source->state, request);
}

static void free_ended(struct dispatcher *dispatcher)
{
    for (struct list *link; (link = list_pop(&dispatcher->ended));) {
        struct upstream_request *request = request_of(link);

        release(request);
        free(request->url);
        free(request);
    }
}

static bool origin_is_silent(const struct engine *engine)
{
    return origin_is_down(engine->origin) ||
           engine->dispatcher.silent_at > origin_progress_at(engine->origin);
}

static void on_watch(uv_timer_t *watch)
{
    struct engine *engine = container_of(watch, struct engine, dispatcher.watch);
    double now = clock_seconds();

    list_for_each(link, &engine->dispatcher.requests)
        server_try_watch(request_of(link), now);
    if ((engine->dispatcher.waiting_requests && !engine->config->metered
             ? source_origin_is_usable(engine)
             : !origin_is_silent(engine)) &&
        engine->dispatcher.was_silent)
        source_reconsider(engine);
    if (list_is_empty(&engine->dispatcher.requests))
        uv_timer_stop(watch);
}

/* A request that is run may end or place any other, so each waits on a list of our own. */
static void on_pump(uv_idle_t *pump)
{
    struct engine *engine = container_of(pump, struct engine, dispatcher.pump);
    struct dispatcher *dispatcher = &engine->dispatcher;
    struct list due;

    uv_idle_stop(pump);
    free_ended(dispatcher);
    if (!dispatcher->count)
        return;
    list_init(&due);
    list_for_each(link, &dispatcher->requests) {
        if (request_of(link)->due && !request_of(link)->paused) {
            list_remove(link);
            list_append(&due, link);
        }
    }
    for (struct list *link; (link = list_pop(&due));) {
        list_append(&dispatcher->requests, link);
        release(request_of(link));
        request_of(link)->due = false;
        upstream_advance(request_of(link));
    }
    if (!list_is_empty(&dispatcher->requests) && !uv_is_active((uv_handle_t *)&dispatcher->watch))
        uv_timer_start(&dispatcher->watch, on_watch, WATCH_MS, WATCH_MS);
}

void dispatcher_pump_soon(struct engine *engine)
{
    uv_idle_start(&engine->dispatcher.pump, on_pump);
}

void source_reconsider(struct engine *engine)
{
    bool silent = origin_is_silent(engine);

    if (!engine->dispatcher.count)
        return;
    engine->dispatcher.was_silent = silent;
    list_for_each(link, &engine->dispatcher.requests) {
        struct upstream_request *request = request_of(link);

        if (!silent && request->result != -EBADMSG) {
            request->origin_failed = false;
            request->result = 0;
        }
        if (request->waiting ||
            (request->http && silent && !request->impatient && request->asked_at > 0))
            upstream_restart(request);
    }
}

static void on_scouted(void *owner, int result, const struct probe_result *found,
                       const struct error *error)
{
    struct engine *engine = owner;
    struct dispatcher *dispatcher = &engine->dispatcher;

    (void)found;
    (void)error;
    dispatcher->scout = NULL;
    if (result != -EHOSTUNREACH && !origin_is_silent(engine)) {
        dispatcher->scout_seconds = clock_seconds() - dispatcher->scouted_at;
        source_reconsider(engine);
    }
    dispatcher->scouted_at = clock_seconds();
}

bool source_origin_is_usable(struct engine *engine)
{
    struct dispatcher *dispatcher = &engine->dispatcher;
    double now = clock_seconds();

    if (!origin_is_silent(engine))
        return true;
    if (!dispatcher->scout && !engine->config->offline && !engine->waiters.closing &&
        now > fmax(dispatcher->scouted_at, dispatcher->silent_at) + SCOUT_SECONDS) {
        dispatcher->scouted_at = now;
        dispatcher->scout = probe_reach(engine->origin, engine->tree.root_url, on_scouted, engine);
        request_hurry(dispatcher->scout);
        request_expect_server(dispatcher->scout);
    }
    return false;
}

void source_note_origin_silent(struct engine *engine)
{
    if (!origin_is_silent(engine))
        engine->dispatcher.silent_at = clock_seconds();
    engine->dispatcher.was_silent = true;
}

double source_origin_patience(const struct engine *engine)
{
    return fmax(WAITER_PATIENCE_SECONDS, 3 * engine->dispatcher.scout_seconds);
}

double source_origin_seconds(const struct engine *engine, uint64_t bytes, bool queued)
{
    const struct bandwidth *bandwidth = &engine->dispatcher.origin_bandwidth;
    double rate = bandwidth->rate > 0 ? bandwidth->rate : ASSUMED_RATE;

    if (engine->config->max_rate)
        rate = fmin(rate, (double)engine->config->max_rate);
    return (bandwidth->round_trip > 0 ? bandwidth->round_trip : ASSUMED_ROUND_TRIP) +
           (double)(bytes + (queued ? bandwidth->in_flight : 0)) / rate;
}

void dispatcher_notice(struct engine *engine, const struct event *event)
{
    for_each_source(source, engine) source->operations->notice(source->state, event);
}

void dispatcher_report(struct engine *engine, json_t *status)
{
    if (origin_is_silent(engine))
        json_object_set_new(status, "offline", json_true());
    for_each_source(source, engine) source->operations->report(source->state, status);
}

enum opinion dispatcher_vouch(const struct upstream_request *request, uint64_t block,
                              const char *bytes)
{
    enum opinion opinion = OPINION_NONE;

    for_each_source(source, request->engine)
    {
        if (source->operations->vouch && opinion == OPINION_NONE)
            opinion = source->operations->vouch(source->state, request->key, &request->version,
                                                block, bytes);
    }
    return opinion;
}

bool dispatcher_cooperates(const struct engine *engine)
{
    for_each_source(source, engine)
    {
        if (source->operations->admit)
            return true;
    }
    return false;
}

bool dispatcher_give_way(struct engine *engine, bool streams)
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

    if (engine->dispatcher.private || !access_is_private(engine->access))
        return;
    engine->dispatcher.private = true;
    buffer_append(&note, "1", 1);
    store_save_sidecar(engine->store, SIDECAR_PRIVATE, &note);
}

void dispatcher_init(struct engine *engine)
{
    struct dispatcher *dispatcher = &engine->dispatcher;

    list_init(&dispatcher->requests);
    list_init(&dispatcher->ended);
    list_init(&dispatcher->log_waiters);
    uv_idle_init(&engine->loop, &dispatcher->pump);
    uv_timer_init(&engine->loop, &dispatcher->watch);
    dispatcher->private = store_has_sidecar(engine->store, SIDECAR_PRIVATE);
}

void dispatcher_start(struct engine *engine)
{
    note_credentials(engine);
    for_each_source(source, engine) source->operations->start(source->state);
}

void dispatcher_stop(struct engine *engine)
{
    struct dispatcher *dispatcher = &engine->dispatcher;
    unsigned count = dispatcher->count;

    store_flush(engine->store);
    free_ended(dispatcher);
    list_for_each(link, &dispatcher->requests)
        release(request_of(link));
    if (dispatcher->scout)
        request_cancel(dispatcher->scout);
    dispatcher->count = 0;
    while (count-- > 0)
        dispatcher->sources[count].operations->close(dispatcher->sources[count].state);
}

void dispatcher_close(struct engine *engine)
{
    free_ended(&engine->dispatcher);
    uv_close((uv_handle_t *)&engine->dispatcher.pump, NULL);
    uv_close((uv_handle_t *)&engine->dispatcher.watch, NULL);
}
