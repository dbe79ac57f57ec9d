/* An operation that may have to wait, and holds no thread while it does.
 *
 * A function that takes a waiter returns -EINPROGRESS when it has parked it. The waiter's `run`
 * is then called again once there is news, and calls the same function again. */
#pragma once

#include "base/mailbox.h"

#include <stdatomic.h>

struct engine;

/* What a waiter has waited for. The answer counts as current for it, whatever the ttl. */
enum wait_reason {
    WAIT_OTHER = 0,
    WAIT_LISTING = 1 << 0,
    WAIT_ATTRIBUTES = 1 << 1,
    WAIT_VERSION = 1 << 2,
    WAIT_RECORD = 1 << 3,
};

/* Embedded in the operation, zeroed. All of it belongs to the engine. */
struct waiter {
    struct task task;
    void (*run)(struct waiter *waiter);
    struct list queue_link, parked_link;
    enum wait_reason reason;
    unsigned waited;        /* reasons */
    int result;             /* of the last wait */
    int aborted;            /* the negative errno with which the operation must end, or 0 */
    double impatient_since; /* 0 unless it has a cached answer to fall back on */
    bool firm;              /* its patience ends even if the origin is answering */
    uint64_t caller;
    atomic_bool interrupted;
};

/* The parked waiters of an engine. */
struct waiters {
    struct list parked;
    uv_async_t interrupts;
    uv_timer_t patience;
    double given_up_at;
    bool closing;
};

/* The rest is for src/engine, on the loop. */

void waiters_init(struct engine *engine);

/* Aborts every waiter, now and from now on. */
void waiters_abort(struct engine *engine);
void waiters_close(struct engine *engine);

/* Returns -EINPROGRESS, or the errno with which the operation must end instead. */
int waiter_park(struct engine *engine, struct waiter *waiter, struct list *queue,
                enum wait_reason reason);

/* For a waiter with a cached answer: it is woken with -EHOSTUNREACH if the origin stays silent.
 * Returns 0 instead of parking while the origin has lately been found so. */
int waiter_park_briefly(struct engine *engine, struct waiter *waiter, struct list *queue,
                        enum wait_reason reason);

/* Wakes the waiter after WAITER_PATIENCE_SECONDS at the latest. */
int waiter_park_a_moment(struct engine *engine, struct waiter *waiter, struct list *queue);

/* Makes the operation end with -ECANCELED, at once if it is parked. */
void waiter_cancel(struct waiter *waiter);

/* Runs one parked waiter again. */
void waiter_wake(struct waiter *waiter, int result);

void waiter_wake_all(struct list *queue, int result);

/* Records that the origin did not answer in time. */
void waiters_give_up(struct engine *engine);

/* The same, if a request's result shows it before anybody's patience has run out. */
void waiters_note_failure(struct engine *engine, int result);

bool waiters_have_given_up(const struct engine *engine);

/* How long a cached answer is held back for a silent origin. */
#define WAITER_PATIENCE_SECONDS 1.5
