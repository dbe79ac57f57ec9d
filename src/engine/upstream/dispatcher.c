/* Which source gets a request next, and for how long.
 *
 * While another source could stand in, a server that is UP gets a brief try. When none of them has
 * helped, the best server gets a full one, with the whole timeout. One that is DOWN gets a single
 * brief try, so that what is not cached fails at once. */
#include "base/block.h"
#include "base/clock.h"
#include "base/numbers.h"
#include "engine/upstream/answer.h"

#include <errno.h>
#include <stdlib.h>

/* A fetch that a reader waits for moves to another server if it has run this long, would take as
 * long again, and the other should be this many times sooner. */
static const double SLOW_SECONDS = 1.5, SOONER = 4;

enum { WATCH_MS = 100, ROUNDS = ROUND_SECOND + 1 };

static struct upstream_request *request_of(struct list *link)
{
    return container_of(link, struct upstream_request, link);
}

static struct upstream_request *pop_request(struct list *queue)
{
    struct list *link = list_pop(queue);

    return link ? container_of(link, struct upstream_request, queue_link) : NULL;
}

static bool is_hopeless(const struct upstream_request *request, const struct source *server)
{
    return health_of(server) == HEALTH_DOWN && !request->direct && !request->patient &&
           !request->upstream->core->config->offline;
}

/* Whether to try a server that is silent, or has failed the request already. A request gets
 * another full try only if the last one ended early, with over half of the timeout left. */
static bool deserves_try(const struct upstream_request *request, const struct source *server)
{
    const struct engine_config *config = request->upstream->core->config;

    if (request->direct)
        return !request->failed[server->index];
    if (is_hopeless(request, server) && request->failed[server->index])
        return false;
    /* Under `offline` the try fails at once, with an error that says why. */
    if (!upstream_has_stand_in(request->upstream) || config->offline)
        return true;
    if (request->cached_age < INFINITY || (request->result < 0 && request->result != -EHOSTUNREACH))
        return false;
    return !request->had_full_try || clock_seconds() < request->progress_at + config->timeout / 2;
}

static void start_try(struct upstream_request *request, struct source *server, bool brief)
{
    request->holder = server;
    request->had_full_try |= !brief;
    request->try.brief = brief;
    request->try.vouched = request->kind == UPSTREAM_FETCH && request->bound &&
                           request->version.kind != VERSION_OF_SERVER &&
                           upstream_vouch(request, 0, NULL) == OPINION_YES;
    request->try.end = request->limit ? MIN(request->limit, request->end) : request->end;
    request->try.start = request->offset;
    request->try.bytes_left = request->try.end - request->offset;
    request->try.sent_at = request->try.flowing_since = clock_seconds();
    if (request->try.bytes_left)
        bandwidth_expect(&server->health.bandwidth, request->try.bytes_left, request->try.sent_at);
    upstream_enter(request, UPSTREAM_SENT);
    server->operations->take(server->state, request);
}

static void ask_server(struct upstream_request *request)
{
    struct source *server = upstream_best_server(request->upstream, request);
    bool has_stand_in = upstream_has_stand_in(request->upstream);
    bool hopeful = health_of(server) == HEALTH_UP && !request->failed[server->index];

    upstream_set_passive(request, false);
    if (request->phase == UPSTREAM_ENDED)
        return;
    /* With no stand-in, a SILENT server gets every request, which shows its return. */
    if (has_stand_in)
        upstream_probe_health(request->upstream);
    if (hopeful || deserves_try(request, server)) {
        start_try(request, server,
                  request->hasty || (hopeful && has_stand_in) || is_hopeless(request, server));
        return;
    }
    if (request->result == 0)
        request->result = error_set(&request->error, -EHOSTUNREACH, "the server does not answer");
    upstream_finish(request, request->result, NULL);
}

static void offer(struct upstream_request *request)
{
    const struct upstream *upstream = request->upstream;

    while (!request->direct && request->kind != UPSTREAM_LOAD &&
           request->step < ROUNDS * upstream->count) {
        struct source *source = upstream->sources[request->step % upstream->count];

        request->round = request->step++ < upstream->count ? ROUND_FIRST : ROUND_SECOND;
        if (source->operations->is_local ||
            (!source->operations->is_server &&
             !(upstream->is_signed && request->failed[source->index]))) {
            request->holder = source;
            upstream_enter(request, UPSTREAM_OFFERED);
            source->operations->take(source->state, request);
            return;
        }
    }
    ask_server(request);
}

void answer_pass(struct upstream_request *request, uint64_t until)
{
    if (request->phase != UPSTREAM_OFFERED)
        return;
    request->limit = until && (!request->limit || until < request->limit) ? until : request->limit;
    offer(request);
}

static void release(struct upstream_request *request)
{
    upstream_for_each(source, request->upstream)
        if (source->operations->release)
            source->operations->release(source->state, request);
}

static void free_ended(struct upstream *upstream)
{
    for (struct upstream_request *request; (request = pop_request(&upstream->ended));) {
        release(request);
        free(request->url);
        free(request);
    }
}

void upstream_reconsider(struct upstream *upstream)
{
    bool up = upstream_health(upstream) == HEALTH_UP;

    list_for_each(link, &upstream->requests) {
        struct upstream_request *request = request_of(link);

        if (request->direct || !upstream_has_stand_in(upstream))
            continue;
        /* A server that is back is forgiven its silence, but not wrong bytes, and not for ever. */
        if (up && request->result != -EBADMSG &&
            (request->passive ||
             clock_seconds() < request->progress_at + upstream->core->config->timeout))
            answer_forgive(request);
        if (request->passive || (request->phase == UPSTREAM_SENT && !request->try.brief &&
                                 health_of(request->holder) != HEALTH_UP))
            upstream_restart(request);
    }
}

static bool is_outpaced(const struct upstream_request *request, double now)
{
    double elapsed = now - request->try.flowing_since;
    uint64_t left = excess(request->try.end, request->offset) + request->load.length;
    /* A load shows no progress, so it is taken to need as long again. */
    double needed =
        request->load.length
            ? elapsed
            : (double)left * elapsed / (double)MAX(excess(request->offset, request->try.start), 1);

    if (!request->upstream->is_signed || !request->hurried || request->linear ||
        elapsed < SLOW_SECONDS || needed < SLOW_SECONDS)
        return false;
    upstream_for_each(other, request->upstream)
        if (other->operations->is_server && other != request->holder &&
            health_of(other) == HEALTH_UP && !health_is_shunned(other) &&
            !request->failed[other->index] &&
            SOONER * health_seconds(other, left + BLOCK_BYTES, true) < needed)
            return true;
    return false;
}

static void watch_brief_try(struct upstream_request *request, double now)
{
    const struct source *server = request->holder;

    if (request->paused)
        request->try.flowing_since = now;
    double heard_at =
        fmax(fmax(request->try.flowing_since, request->progress_at), server->health.heard_at);

    if (health_has_outwaited(server, heard_at)) {
        answer_fail(request, -EHOSTUNREACH, "the server does not answer");
    } else if (is_outpaced(request, now)) {
        health_shun(request->holder, "slow");
        upstream_restart(request);
    }
}

static void on_watch(uv_timer_t *watch)
{
    struct upstream *upstream = container_of(watch, struct upstream, watch);
    bool needed = false;

    /* A brief try that times out starts over, so no request leaves the list. */
    list_for_each(link, &upstream->requests) {
        needed |= request_of(link)->try.brief || upstream_has_stand_in(upstream);
        if (upstream_is_at_server(request_of(link)) && request_of(link)->try.brief)
            watch_brief_try(request_of(link), clock_seconds());
    }
    if (upstream->passive_count && !upstream->core->config->metered)
        upstream_probe_health(upstream);
    if (!needed)
        uv_timer_stop(watch);
}

/* What is queued meanwhile waits for the next turn, so that the loop's other work goes between. */
static void dispatch(struct deferred *deferred)
{
    struct upstream *upstream = container_of(deferred, struct upstream, dispatch);
    struct list due;

    free_ended(upstream);
    if (upstream->recovered) {
        upstream->recovered = false;
        upstream_reconsider(upstream);
        waiter_wake_all(&upstream->awaiting_return, 0);
    }
    list_take(&due, &upstream->queued);
    for (struct upstream_request *request; (request = pop_request(&due));) {
        if (request->paused)
            continue;
        release(request);
        /* It may have been taken from a server after its last byte. */
        if (request->kind == UPSTREAM_FETCH && request->offset == request->end)
            upstream_finish(request, 0, NULL);
        else
            offer(request);
    }
    if (!list_is_empty(&upstream->requests) && !uv_is_active((uv_handle_t *)&upstream->watch))
        uv_timer_start(&upstream->watch, on_watch, WATCH_MS, WATCH_MS);
}

void upstream_init(struct upstream *upstream, struct core *core)
{
    upstream->core = core;
    upstream->offline = core->config->offline;
    list_init(&upstream->requests);
    list_init(&upstream->queued);
    list_init(&upstream->ended);
    list_init(&upstream->awaiting_return);
    deferred_init(&upstream->dispatch, &core->loop, dispatch);
    uv_timer_init(&core->loop, &upstream->watch);
    uv_timer_init(&core->loop, &upstream->probe_tick);
}

void upstream_stop(struct upstream *upstream)
{
    size_t count = upstream->count;

    /* The store's callbacks may be a source's. */
    store_flush(upstream->core->store);
    upstream_for_each(source, upstream)
        if (source->health.probe)
            upstream_cancel(source->health.probe);
    list_for_each(link, &upstream->requests)
        upstream_restart(request_of(link));
    /* Releasing one request may cancel another that the source made for it. */
    for (struct upstream_request *request; (request = pop_request(&upstream->queued));)
        release(request);
    free_ended(upstream);
    upstream->count = 0;
    while (count-- > 0) {
        upstream->sources[count]->operations->close(upstream->sources[count]->state);
        free(upstream->sources[count]);
    }
}

void upstream_close(struct upstream *upstream)
{
    free_ended(upstream);
    free(upstream->sources);
    uv_close((uv_handle_t *)&upstream->dispatch.idle, NULL);
    uv_close((uv_handle_t *)&upstream->watch, NULL);
    uv_close((uv_handle_t *)&upstream->probe_tick, NULL);
}
