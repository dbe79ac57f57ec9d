/* An operation that may have to wait, and holds no thread while it does.
 *
 * A function that takes a waiter returns -EINPROGRESS when it has parked it. The waiter's `run`
 * is then called again once there is news, and calls the same function again. */
#pragma once

#include "base/mailbox.h"

#include <stdatomic.h>

struct core;

/* How long an operation that could go on without the news waits for it. */
#define WAITER_PATIENCE_SECONDS 1.5

/* What a lookup has waited for. The answer counts as current for it, whatever the ttl. */
enum wait_reason {
    WAIT_OTHER = 0,
    WAIT_LISTING = 1 << 0,
    WAIT_ATTRIBUTES = 1 << 1,
    WAIT_VERSION = 1 << 2,
    WAIT_RECORD = 1 << 3,
};

/* Whether a wait that began at `since`, by clock_seconds(), is worth going on with. */
typedef bool waiter_patience_fn(void *context, double since);

/* Embedded in the operation, zeroed. All of it belongs to the engine. */
struct waiter {
    struct task task;
    void (*run)(struct waiter *waiter);
    struct list queue_link, parked_link;
    enum wait_reason reason;
    bool unhurried;               /* no program waits for it, so its requests are not hurried */
    unsigned waited;              /* reasons */
    int result;                   /* of the last wait */
    int aborted;                  /* the negative errno with which the operation must end, or 0 */
    waiter_patience_fn *patience; /* NULL if it waits however long that takes */
    void *patience_context;
    double posted_at, parked_at;
    uint64_t caller;
    atomic_bool interrupted;
};

struct waiters {
    struct list parked;
    double progress_at; /* when a server last got anywhere */
    uv_async_t interrupts;
    uv_timer_t tick; /* runs while a waiter has limited patience, or has had a harmless signal */
};

/* Any thread: has the loop call `run`. */
void waiter_post(struct core *core, struct waiter *waiter, void (*run)(struct waiter *waiter));

/* Any thread, even before the post: the thread `caller` has had a signal. If that or a later
 * one calls for it, the waiter's operation ends with -EINTR instead of waiting. */
void waiter_interrupt(struct core *core, struct waiter *waiter, uint64_t caller);

/* The rest is for the loop. */

void waiters_init(struct core *core);

/* Once the core is closing: ends every parked operation with -ESHUTDOWN. */
void waiters_abort(struct core *core);
void waiters_close(struct core *core);

/* Returns -EINPROGRESS, or the errno with which the operation must end instead. */
int waiter_park(struct core *core, struct waiter *waiter, struct list *queue,
                enum wait_reason reason);

/* The same, but the waiter is woken with -EHOSTUNREACH once `patience` says no. */
int waiter_park_while(struct core *core, struct waiter *waiter, struct list *queue,
                      enum wait_reason reason, waiter_patience_fn *patience, void *context);

/* A patience that lasts WAITER_PATIENCE_SECONDS, and needs no context. */
waiter_patience_fn waiter_patience_brief;

/* Makes the operation end with -ECANCELED, at once if it is parked. */
void waiter_cancel(struct waiter *waiter);

void waiter_wake_all(struct list *queue, int result);

/* Forgets earlier waits, for an operation that goes on to another name. */
static inline void waiter_start_over(struct waiter *waiter)
{
    waiter->waited = 0;
    waiter->result = 0;
}
