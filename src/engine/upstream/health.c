#include "engine/upstream/health.h"

#include "base/clock.h"
#include "base/numbers.h"
#include "engine/upstream/upstream.h"

#include <errno.h>

/* Probes come further apart once an outage has lasted. */
static const double PROBE_PAUSE = 2, LONG_PROBE_PAUSE = 6, LONG_OUTAGE = 60;
enum { PROBE_TICK_MS = 1000 };

/* A request to a server that is DOWN gets only a moment. A probe may be silent for the whole
 * timeout, and so finds a server that is too DISTANT for that. While there is hope of it, as after
 * a change of routes, requests wait for the probe. */
static const double CURT_SECONDS = 0.3, DISTANT = 0.25, HOPE_SECONDS = 5, HOPE_ROUND_TRIPS = 5;

/* TCP repeats a lost packet within a few round trips, and on a slow link a connection waits for
 * the others' turns. Radio links hiccup for a second however fast they are. */
static const double SILENT_ROUND_TRIPS = 4, SILENT_BYTES = 16384, LONGEST_TURN = 4,
                    LEAST_SILENCE = 1;

static const double FIRST_SHUN = 10, LONGEST_SHUN = 600;

static const struct engine_config *config_of(const struct source *source)
{
    return source->upstream->core->config;
}

enum health_state health_of(const struct source *source)
{
    const struct health *health = &source->health;
    /* With no stand-in there are no probes, so one silence must not be held against it for ever. */
    bool lapsed = health->state == HEALTH_SILENT && !upstream_has_stand_in(source->upstream) &&
                  clock_seconds() > health->failed_at + UPSTREAM_HOLD_OFF_SECONDS;

    if (source->operations->is_server && config_of(source)->offline)
        return HEALTH_DOWN;
    return lapsed ? HEALTH_UP : health->state;
}

void health_note_progress(struct source *source)
{
    source->health.heard_at = source->upstream->core->waiters.progress_at = clock_seconds();
    if (source->health.state == HEALTH_UP)
        return;
    source->health.state = HEALTH_UP;
    source->upstream->recovered = true;
    source->upstream->trouble.text[0] = '\0';
    deferred_soon(&source->upstream->dispatch);
}

static void on_probed(void *owner, int result, const struct upstream_answer *answer)
{
    struct health *health = owner;
    bool lasting =
        health->state == HEALTH_DOWN && clock_seconds() > health->down_since + LONG_OUTAGE;

    (void)answer;
    health->probe = NULL;
    health->probe_due = clock_seconds() + (lasting ? LONG_PROBE_PAUSE : PROBE_PAUSE);
    if (result != -EHOSTUNREACH && health->state == HEALTH_UP)
        health->probe_seconds = clock_seconds() - health->probe_sent_at;
}

static void probe(struct source *server)
{
    struct upstream *upstream = server->upstream;
    struct health *health = &server->health;

    if (health->probe || config_of(server)->offline || upstream->core->closing ||
        clock_seconds() < health->probe_due)
        return;
    health->probe_sent_at = clock_seconds();
    health->probe =
        upstream_ask(upstream, upstream->core->names.root_url,
                     &(struct upstream_request){UPSTREAM_REACH, .direct = true, .hurried = true},
                     on_probed, health);
    upstream_for_each(other, upstream)
        health->probe->failed[other->index] = other != server;
}

static void on_probe_tick(uv_timer_t *tick)
{
    struct upstream *upstream = container_of(tick, struct upstream, probe_tick);
    bool any_down = false;

    upstream_for_each(source, upstream) {
        if (source->health.state == HEALTH_DOWN && !config_of(source)->offline) {
            any_down = true;
            probe(source);
        }
    }
    if (!any_down)
        uv_timer_stop(tick);
}

static void probe_at_once(struct source *source, double hope_seconds)
{
    source->health.probe_due = 0;
    source->health.hope_until = clock_seconds() + hope_seconds;
    uv_timer_start(&source->upstream->probe_tick, on_probe_tick, 0, PROBE_TICK_MS);
}

void health_note_failure(struct source *source, enum health_state state)
{
    struct health *health = &source->health;

    health->failed_at = clock_seconds();
    if (health->state == HEALTH_UP)
        health->probe_due = health->failed_at + PROBE_PAUSE;
    if (state == HEALTH_DOWN && health->state != HEALTH_DOWN) {
        double round_trip = health->bandwidth.round_trip;

        health->down_since = health->failed_at;
        probe_at_once(source,
                      round_trip < DISTANT ? 0 : fmin(HOPE_ROUND_TRIPS * round_trip, HOPE_SECONDS));
    }
    if (state > health->state)
        health->state = state;
}

void health_note_answer(struct source *source)
{
    if (source->health.state != HEALTH_DOWN)
        return;
    source->health.state = HEALTH_SILENT;
    source->health.failed_at = clock_seconds();
}

void health_shun(struct source *server, const char *fault)
{
    struct health *health = &server->health;

    if (!server->upstream->is_signed || health_is_shunned(server))
        return;
    health->fault = fault;
    health->shunned_for = fault ? CLAMP(2 * health->shunned_for, FIRST_SHUN, LONGEST_SHUN) : 0;
    health->shunned_until = clock_seconds() + health->shunned_for;
}

bool health_is_shunned(const struct source *server)
{
    return server->health.fault && clock_seconds() < server->health.shunned_until;
}

bool health_stands_by(const struct source *server, const struct upstream_request *request)
{
    const struct upstream *upstream = server->upstream;

    if (!request)
        return server->is_mirror && (!upstream->is_signed || health_of(server) != HEALTH_UP);
    if (upstream->is_signed && (request->kind == UPSTREAM_FETCH || request->load.length))
        return health_is_shunned(server);
    return request->giver && request->giver->is_mirror ? server != request->giver
                                                       : server->is_mirror;
}

void health_note_hope(struct source *source)
{
    source->health.probe_due = 0;
    if (source->health.state == HEALTH_DOWN)
        probe_at_once(source, HOPE_SECONDS);
}

void health_note_move(struct source *source)
{
    source->upstream->moved_at = clock_seconds();
}

void upstream_forget_health(struct upstream *upstream)
{
    upstream_for_each(source, upstream)
        source->health.state = HEALTH_UP;
}

double health_longest_silence(const struct source *source)
{
    const struct bandwidth *bandwidth = &source->health.bandwidth;

    return fmax(LEAST_SILENCE,
                SILENT_ROUND_TRIPS * bandwidth->round_trip +
                    (bandwidth->rate > 0 ? fmin(SILENT_BYTES / bandwidth->rate, LONGEST_TURN) : 0));
}

bool health_has_outwaited(const struct source *source, double since)
{
    const struct health *health = &source->health;

    if (health->state == HEALTH_DOWN)
        return clock_seconds() >= fmax(since + CURT_SECONDS, health->hope_until);
    return clock_seconds() >= since + fmax(WAITER_PATIENCE_SECONDS, 3 * health->probe_seconds);
}

double health_seconds(const struct source *source, uint64_t bytes, bool queued)
{
    const struct bandwidth *bandwidth = &source->health.bandwidth;

    return bandwidth_seconds(bandwidth, bytes + (queued ? bandwidth->in_flight : 0),
                             (double)config_of(source)->max_rate);
}

/* 0 for a server that is UP and has not failed the request; the higher, the less hope. */
static unsigned handicap(const struct source *server, const struct upstream_request *request)
{
    unsigned failed = request && request->failed[server->index] ? HEALTH_DOWN + 1 : 0;

    return 2 * (health_of(server) + failed) + health_stands_by(server, request);
}

/* A server that has not been measured lately gets a fetch that nobody waits for. */
static double expected_seconds(const struct source *server, const struct upstream_request *request)
{
    const struct bandwidth *bandwidth = &server->health.bandwidth;
    uint64_t bytes = request ? request->end - request->offset : 0;

    if (bytes && !request->hurried && !bandwidth->in_flight &&
        (bandwidth->heard_at == 0 ||
         clock_seconds() > bandwidth->heard_at + BANDWIDTH_MEASURE_LIFE))
        return 0;
    return health_seconds(server, bytes, true);
}

struct source *upstream_best_server(const struct upstream *upstream,
                                    const struct upstream_request *request)
{
    struct source *best = NULL;

    upstream_for_each(source, upstream)
        if (source->operations->is_server &&
            (!best || handicap(source, request) < handicap(best, request) ||
             (handicap(source, request) == handicap(best, request) &&
              expected_seconds(source, request) < expected_seconds(best, request))))
            best = source;
    return best;
}

double upstream_heard_at(const struct upstream *upstream)
{
    double latest = 0;

    upstream_for_each(source, upstream)
        latest = fmax(latest, source->health.heard_at);
    return latest;
}

bool upstream_probe_health(struct upstream *upstream)
{
    upstream_for_each(source, upstream)
        if (health_of(source) != HEALTH_UP)
            probe(source);
    return upstream_health(upstream) == HEALTH_UP;
}

bool upstream_is_cut_off(const struct upstream *upstream)
{
    upstream_for_each(source, upstream)
        if (health_of(source) == HEALTH_UP && !source->operations->is_local)
            return false;
    return true;
}

/* A link that is slow but alive is worth waiting for. */
static bool is_answering(void *context, double since)
{
    struct upstream *upstream = context;

    if (clock_seconds() < fmax(since, upstream_heard_at(upstream)) + WAITER_PATIENCE_SECONDS)
        return true;
    /* A brief try has a limit of its own, which the dispatcher watches. */
    list_for_each(link, &upstream->requests) {
        struct upstream_request *request = container_of(link, struct upstream_request, link);

        if (request->phase == UPSTREAM_SENT && !request->try.brief)
            health_note_failure(request->holder, HEALTH_SILENT);
    }
    return false;
}

int upstream_wait_briefly(struct upstream *upstream, struct waiter *waiter, struct list *queue,
                          enum wait_reason reason)
{
    return upstream_is_cut_off(upstream)
               ? 0
               : waiter_park_while(upstream->core, waiter, queue, reason, is_answering, upstream);
}

static bool may_return(void *context, double since)
{
    struct upstream *upstream = context;
    const struct engine_config *config = upstream->core->config;

    (void)since;
    return !config->offline && !upstream_probe_health(upstream) &&
           clock_seconds() < upstream_heard_at(upstream) + config->outage_timeout;
}

int upstream_await_return(struct upstream *upstream, struct waiter *waiter)
{
    return waiter_park_while(upstream->core, waiter, &upstream->awaiting_return, WAIT_OTHER,
                             may_return, upstream);
}
