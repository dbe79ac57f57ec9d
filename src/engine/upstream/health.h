/* Whether a source can be reached, and how fast it is: the one place where that is kept.
 *
 * A source starts UP, and any progress brings it back there. One that is no server stays UP, since
 * it passes on what it cannot supply. Times are clock_seconds(). Loop thread only. */
#pragma once

#include "engine/core/waiter.h"
#include "stream/bandwidth.h"

struct source;
struct upstream;
struct upstream_request;

/* The better first. */
enum health_state {
    HEALTH_UP,
    HEALTH_SILENT, /* a brief try has failed, or a waiter's patience has run out */
    HEALTH_DOWN,   /* it has let a request's timeout run out, or the mount is offline */
};

struct health {
    enum health_state state; /* read it through health_of() */
    double heard_at, failed_at;
    double down_since;
    double hope_until; /* until then it may be back, although it is still DOWN */
    struct bandwidth bandwidth;

    /* See health_shun(). */
    double shunned_until, shunned_for;
    const char *fault; /* static, or NULL */

    /* The recovery probe: a request now and then that looks for its return. */
    struct upstream_request *probe;
    double probe_due, probe_sent_at, probe_seconds;
};

enum health_state health_of(const struct source *source);

/* For a server to call: some request has got somewhere; or one has failed while none did. */
void health_note_progress(struct source *source);
void health_note_failure(struct source *source, enum health_state state);

/* It has answered with a passing error: that is no progress, but it is not DOWN either. */
void health_note_answer(struct source *source);

/* Where any server will do, one that has let a fetch down is passed over for a while, and for twice
 * as long each time that it does so again. `fault` is static; NULL says that it has served one
 * well. */
void health_shun(struct source *server, const char *fault);
bool health_is_shunned(const struct source *server);

/* Whether the server is used only when the others fail. A version's validators belong to the server
 * that gave them, so without hashes that is every other. `request` may be NULL. */
bool health_stands_by(const struct source *server, const struct upstream_request *request);

/* A server that is DOWN may be within reach after all, as when a route has appeared. */
void health_note_hope(struct source *source);

/* The link to the server may be another now, so its round trip is measured afresh. */
void health_note_move(struct source *source);

/* The seconds for which a connection that is alive may be silent, on the link as measured. */
double health_longest_silence(const struct source *source);

/* Whether a brief try that has shown no sign of life since `since` should end. */
bool health_has_outwaited(const struct source *source, double since);

/* The seconds that the server should take to send `bytes`; with `queued`, after what it has been
 * asked for already. */
double health_seconds(const struct source *source, uint64_t bytes, bool queued);

/* Among the healthiest servers that have not failed `request`, which may be NULL, the one that
 * should deliver soonest. NULL only once the sources have closed: an engine needs a server. */
struct source *upstream_best_server(const struct upstream *upstream,
                                    const struct upstream_request *request);

static inline enum health_state upstream_health(const struct upstream *upstream)
{
    const struct source *best = upstream_best_server(upstream, NULL);

    return best ? health_of(best) : HEALTH_DOWN;
}

/* When any server last got anywhere. */
double upstream_heard_at(const struct upstream *upstream);

/* Whether a server is UP. Asking keeps recovery probes going to those that are not. */
bool upstream_probe_health(struct upstream *upstream);

/* Whether no source is UP, apart from local ones. */
bool upstream_is_cut_off(const struct upstream *upstream);

/* For that long a server that nothing stands in for stays SILENT. */
#define UPSTREAM_HOLD_OFF_SECONDS 10

/* Parks a waiter that has a cached answer. It is woken with -EHOSTUNREACH if the servers stay
 * silent. If the mount is cut off it returns 0 instead. */
int upstream_wait_briefly(struct upstream *upstream, struct waiter *waiter, struct list *queue,
                          enum wait_reason reason);

/* Parks a waiter until a server is UP, or none has been heard for `outage_timeout`. Returns
 * -EHOSTUNREACH if there is no outage to wait out. */
int upstream_await_return(struct upstream *upstream, struct waiter *waiter);

/* The mount has been switched to or from `offline`, so what was learned no longer holds. */
void upstream_forget_health(struct upstream *upstream);
