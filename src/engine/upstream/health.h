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
    double curt_until; /* while it is DOWN and until then, requests get a short timeout */
    struct bandwidth bandwidth;

    /* The recovery probe: a request now and then that looks for its return. */
    struct upstream_request *probe;
    double probe_due, probe_sent_at, probe_seconds;
};

enum health_state health_of(const struct source *source);

/* For a server to call: some request has got somewhere; or one has failed while none did. */
void health_note_progress(struct source *source);
void health_note_failure(struct source *source, enum health_state state);

/* The seconds for which a request to the server may go without progress. */
double health_timeout(const struct source *source);

/* The seconds for which a server that is there would stay silent, at most. */
double health_patience(const struct source *source);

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

/* Whether no source at all is UP, and each has been found so within the last `seconds`. */
bool upstream_is_cut_off(const struct upstream *upstream, double seconds);

/* For that long after a failure, a cached answer is given at once if no source is UP. */
#define UPSTREAM_HOLD_OFF_SECONDS 10

/* Parks a waiter that has a cached answer. It is woken with -EHOSTUNREACH if the servers stay
 * silent. During the hold-off it returns 0 instead. */
int upstream_wait_briefly(struct upstream *upstream, struct waiter *waiter, struct list *queue,
                          enum wait_reason reason);

/* The mount has been switched to or from `offline`, so what was learned no longer holds. */
void upstream_forget_health(struct upstream *upstream);
