#include "engine/upstream/health.h"

#include "base/clock.h"
#include "engine/upstream/upstream.h"

#include <errno.h>

static const double PROBE_PAUSE = 2;

/* The short timeout lasts a minute only, or a slow server would never be heard again. */
static const double CURT_TIMEOUT = 5, CURT_SECONDS = 60;

/* For a server that has not been measured. */
static const double ASSUMED_ROUND_TRIP = 0.05, ASSUMED_RATE = 10e6;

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
    source->health.heard_at = clock_seconds();
    if (source->health.state == HEALTH_UP)
        return;
    source->health.state = HEALTH_UP;
    source->upstream->recovered = true;
    deferred_soon(&source->upstream->dispatch);
}

static bool is_curt(const struct health *health)
{
    return health->state == HEALTH_DOWN && clock_seconds() < health->curt_until;
}

void health_note_failure(struct source *source, enum health_state state)
{
    struct health *health = &source->health;

    health->failed_at = clock_seconds();
    if (health->state == HEALTH_UP)
        health->probe_due = health->failed_at + PROBE_PAUSE;
    if (state == HEALTH_DOWN && !is_curt(health))
        health->curt_until = health->failed_at + CURT_SECONDS;
    if (state > health->state)
        health->state = state;
}

void upstream_forget_health(struct upstream *upstream)
{
    upstream_for_each(source, upstream)
        source->health.state = HEALTH_UP;
}

double health_timeout(const struct source *source)
{
    return fmin(config_of(source)->timeout, is_curt(&source->health) ? CURT_TIMEOUT : INFINITY);
}

double health_patience(const struct source *source)
{
    return fmax(WAITER_PATIENCE_SECONDS, 3 * source->health.probe_seconds);
}

double health_seconds(const struct source *source, uint64_t bytes, bool queued)
{
    const struct bandwidth *bandwidth = &source->health.bandwidth;
    double rate = bandwidth->rate > 0 ? bandwidth->rate : ASSUMED_RATE;

    if (config_of(source)->max_rate)
        rate = fmin(rate, (double)config_of(source)->max_rate);
    return (bandwidth->round_trip > 0 ? bandwidth->round_trip : ASSUMED_ROUND_TRIP) +
           (double)(bytes + (queued ? bandwidth->in_flight : 0)) / rate;
}

/* 0 for a server that is UP and has not failed the request; the higher, the less hope. */
static unsigned handicap(const struct source *server, const struct upstream_request *request)
{
    return health_of(server) + (request && request->failed[server->index] ? HEALTH_DOWN + 1 : 0);
}

struct source *upstream_best_server(const struct upstream *upstream,
                                    const struct upstream_request *request)
{
    uint64_t bytes = request ? request->end - request->offset : 0;
    struct source *best = NULL;

    upstream_for_each(source, upstream)
        if (source->operations->is_server &&
            (!best || handicap(source, request) < handicap(best, request) ||
             (handicap(source, request) == handicap(best, request) &&
              health_seconds(source, bytes, true) < health_seconds(best, bytes, true))))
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

static void on_probed(void *owner, int result, const struct upstream_answer *answer)
{
    struct health *health = owner;

    (void)answer;
    health->probe = NULL;
    health->probe_due = clock_seconds() + PROBE_PAUSE;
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

bool upstream_probe_health(struct upstream *upstream)
{
    upstream_for_each(source, upstream)
        if (health_of(source) != HEALTH_UP)
            probe(source);
    return upstream_health(upstream) == HEALTH_UP;
}

bool upstream_is_cut_off(const struct upstream *upstream, double seconds)
{
    upstream_for_each(source, upstream)
        if (health_of(source) == HEALTH_UP ||
            (!config_of(source)->offline && clock_seconds() > source->health.failed_at + seconds))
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
    return upstream_is_cut_off(upstream, UPSTREAM_HOLD_OFF_SECONDS)
               ? 0
               : waiter_park_while(upstream->core, waiter, queue, reason, is_answering, upstream);
}
