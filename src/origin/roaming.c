/* Dead connections: finding them, and carrying on over new ones.
 *
 * A silent connection may be dead, or in a tunnel, or waiting for a slow server, and nothing on it
 * tells which. So a silent attempt gets a rival: the same request, from the first missing byte, on
 * a new connection. Whichever is answered first goes on. If that is the rival, the connections
 * that were silent meanwhile for no known reason are condemned with the first. The same happens at
 * once to those that the routes have left behind, and to all after a suspend. */
#include "base/clock.h"
#include "base/log.h"
#include "base/numbers.h"
#include "origin/state.h"

/* For a connection that is being made, or is new and has been sent its request. The kernel repeats
 * a handshake at least every 4 s within this time, and a resolver moves to its second server. */
static const double NEW_CONNECTION_SECONDS = 8;

/* A silence that began before the routes changed is not borne for long. */
static const double REROUTED_SECONDS = 0.4;

static const double SHORTEST_SUSPEND = 1;

enum { MOST_DOUBLINGS = 16 };

static struct http_connection *connection_of_attempt(const struct attempt *attempt)
{
    return http_connection_by_id(&attempt->request->origin->connections, attempt->connection);
}

static bool is_established(const struct attempt *attempt)
{
    const struct http_connection *connection = connection_of_attempt(attempt);

    return connection && connection->established;
}

/* Its request has arrived, so the silence may be the server's thinking. */
static bool awaits_reply(const struct attempt *attempt)
{
    const struct http_connection *connection = connection_of_attempt(attempt);

    return attempt->asked && !attempt->in_body && connection &&
           http_connection_is_acknowledged(connection);
}

static double silent_since(const struct attempt *attempt)
{
    const struct http_connection *connection = connection_of_attempt(attempt);

    return fmax(fmax(attempt->sent_at, attempt->heard_at), connection ? connection->heard_at : 0);
}

/* Two connections have delivered the request, or one that was known to be alive. */
static bool meets_slow_server(const struct request *request)
{
    return awaits_reply(request->attempt) &&
           (request->rival ? awaits_reply(request->rival) : !request->attempt->reused);
}

/* For how long the request may be silent before it gets a rival, or a new one. */
static double patience_of(const struct request *request)
{
    const struct origin_observer *observer = &request->origin->config.observer;
    const struct attempt *attempt = request->attempt;
    /* Doubling ends the races of a server that always pauses at the same place. */
    double usual = ldexp(observer->longest_silence(observer->context), (int)request->races);

    if (request->rival && meets_slow_server(request))
        return INFINITY;
    if (request->rival || !is_established(attempt) || meets_slow_server(request))
        return fmax(usual, NEW_CONNECTION_SECONDS);
    return awaits_reply(attempt) ? 2 * usual : usual;
}

static bool is_too_silent(const struct request *request, double now)
{
    const struct attempt *attempt = request->attempt;
    double since =
        fmax(silent_since(request->rival ? request->rival : attempt), request->rivalled_at);

    if (request->paused || attempt->held || attempt->verdict != VERDICT_GO_ON ||
        now < since + REROUTED_SECONDS)
        return false;
    return since < request->origin->rerouted_at || now > since + patience_of(request);
}

/* The attempt's connection is dead, and so is any other that has been silent `since` then. */
static void note_dead(const struct attempt *attempt, double since)
{
    struct request *request = attempt->request;
    struct http_connection *connection = connection_of_attempt(attempt);

    log_debug("%s: its connection is silent; going on with a new one", request->url);
    request->races = MIN(request->races + 1, MOST_DOUBLINGS);
    /* In HTTP/2, other streams may show that it is only this one that has stalled. */
    if (connection)
        connection->condemned |= connection->heard_at < since;
    request->origin->dead_before = fmax(request->origin->dead_before, since);
    queue_pump_soon(request->origin);
}

void roaming_swap(struct request *request)
{
    struct attempt *first = request->attempt;

    if (request->rival->starts_over) {
        outcome_forget_redirects(request);
        request->location = request->rival->own_location;
        request->rival->own_location = NULL;
    }
    request->attempt = request->rival;
    request->rival = first;
    first->beaten = true;
}

static void prefer_rival(struct request *request)
{
    note_dead(request->attempt, request->rival->sent_at);
    roaming_swap(request);
}

/* A refusal may be of the second connection alone, or of a link that is good for one use. So it
 * does not end an attempt that may well be alive. */
void roaming_judge_rival(struct request *request, long status)
{
    bool may_be_alive =
        request->attempt->in_body || (awaits_reply(request->attempt) && status != 404);

    if (status < 400 || !may_be_alive) {
        prefer_rival(request);
        return;
    }
    request->rival->beaten = true;
    request->races = MIN(request->races + 1, MOST_DOUBLINGS);
}

static bool has_rival(struct origin *origin, bool connecting)
{
    list_for_each(link, &origin->running)
        if (request_of(link)->rival && !(connecting && is_established(request_of(link)->rival)))
            return true;
    return false;
}

static bool has_room_for_rival(const struct origin *origin)
{
    return (origin->multiplexed ? http_connections_count(&origin->connections)
                                : origin->running_count) < origin->config.max_connections;
}

static bool has_beaten_rival(const struct request *request)
{
    return request->rival && request->rival->beaten;
}

/* Its rival's request has arrived, while its own is not even acknowledged. */
static bool is_outrun(const struct request *request)
{
    const struct attempt *first = request->attempt;

    return request->rival && awaits_reply(request->rival) && first->asked && !first->in_body &&
           !awaits_reply(first);
}

void roaming_watch(struct origin *origin, double now)
{
    list_for_each(link, &origin->running) {
        struct request *request = request_of(link);

        if (!has_beaten_rival(request) && is_outrun(request))
            prefer_rival(request);
        if (has_beaten_rival(request) || !is_too_silent(request, now) ||
            backoff_wait(&origin->backoff, now, request->hurried) > 0)
            continue;
        queue_end_rival(request);
        /* One handshake at a time is enough to find out whether the network is there. */
        if (has_rival(origin, true))
            continue;
        request->rivalled_at = now;
        if (has_room_for_rival(origin))
            request->rival = queue_send(request, true);
        else if (!has_rival(origin, false) && !meets_slow_server(request))
            note_dead(request->attempt, now - REROUTED_SECONDS);
    }
}

/* The request that is running on the connection, or one of them; NULL if it is idle. */
static const struct request *user_of(struct origin *origin,
                                     const struct http_connection *connection)
{
    list_for_each(link, &origin->running) {
        const struct request *request = request_of(link);

        if (request->attempt->connection == connection->id ||
            (request->rival && request->rival->connection == connection->id))
            return request;
    }
    return NULL;
}

/* Attempts are ended first, since to libcurl a socket that is shut down looks like the proper end
 * of a reply with no length. Those with no connection go too if they began before `since`. */
static void replace_condemned(struct origin *origin, double since)
{
    list_for_each(link, &origin->running) {
        struct request *request = request_of(link);
        const struct http_connection *first = connection_of_attempt(request->attempt),
                                     *second = request->rival
                                                   ? connection_of_attempt(request->rival)
                                                   : NULL;

        if (second && second->condemned)
            queue_end_rival(request);
        if (request->attempt->verdict != VERDICT_GO_ON ||
            !(first ? first->condemned : request->attempt->sent_at < since))
            continue;
        outcome_rest(request, 0);
        if (!request->paused)
            queue_enter(request);
    }
    http_connections_shut_condemned(&origin->connections);
    origin->resolved_after = clock_seconds();
    if (since > 0)
        origin->config.observer.moved(origin->config.observer.context);
}

void roaming_replace_dead(struct origin *origin)
{
    double now = clock_seconds(), asleep = clock_boot_seconds() - now;
    bool slept = asleep > origin->asleep + SHORTEST_SUSPEND;

    origin->asleep = asleep;
    list_for_each(link, &origin->running)
        if (has_beaten_rival(request_of(link)))
            queue_end_rival(request_of(link));
    if (!slept && origin->dead_before == 0 && !origin->distrusts_idle)
        return;
    list_for_each(link, &origin->connections.all) {
        struct http_connection *connection = http_connection_of(link);
        const struct request *user = user_of(origin, connection);
        bool excused = user && (user->attempt->held || meets_slow_server(user));

        connection->condemned |= slept ||
                                 (connection->heard_at < origin->dead_before && !excused) ||
                                 (origin->distrusts_idle && !user && connection->established);
    }
    replace_condemned(origin, slept ? now : origin->dead_before);
    origin->dead_before = 0;
    origin->distrusts_idle = false;
}

void roaming_note_routes(void *context)
{
    struct origin *origin = context;
    bool moved = false;

    origin->rerouted_at = origin->resolved_after = clock_seconds();
    list_for_each(link, &origin->connections.all) {
        struct http_connection *connection = http_connection_of(link);

        if (!connection->shut && http_connection_is_misrouted(connection))
            moved = connection->condemned = true;
    }
    if (moved)
        replace_condemned(origin, origin->rerouted_at);
    /* Those that rest after a failure to connect need not wait any longer. */
    list_for_each(link, &origin->resting)
        if (request_of(link)->unconnected)
            request_of(link)->retry_at = 0;
    origin->config.observer.rerouted(origin->config.observer.context);
}
