#include "engine/core/waiter.h"

#include "base/clock.h"
#include "base/signals.h"
#include "engine/core/core.h"

#include <errno.h>

enum { TICK_MS = 50, STALL_SECONDS = 5 };

static void on_posted(struct task *task)
{
    struct waiter *waiter = container_of(task, struct waiter, task);

    waiter->run(waiter);
}

void waiter_post(struct core *core, struct waiter *waiter, void (*run)(struct waiter *waiter))
{
    waiter->run = run;
    waiter->posted_at = clock_seconds();
    waiter->task.deliver = on_posted;
    mailbox_post(&core->mailbox, &waiter->task);
}

void waiter_interrupt(struct core *core, struct waiter *waiter, uint64_t caller)
{
    if (waiter->interrupted)
        return;
    waiter->caller = caller;
    waiter->interrupted = true;
    uv_async_send(&core->waiters.interrupts);
}

static void wake(struct waiter *waiter, int result)
{
    list_remove(&waiter->queue_link);
    list_remove(&waiter->parked_link);
    waiter->waited |= waiter->reason;
    waiter->result = result;
    waiter->run(waiter);
}

void waiter_wake_all(struct list *queue, int result)
{
    struct list woken;

    list_take(&woken, queue);
    for (struct list *link; (link = list_pop(&woken));)
        wake(container_of(link, struct waiter, queue_link), result);
}

static void on_tick(uv_timer_t *tick);

static bool has_stalled(const struct core *core, const struct waiter *waiter)
{
    return clock_seconds() > fmax(waiter->posted_at, core->waiters.progress_at) + STALL_SECONDS;
}

/* The errno with which the wait must end now, or 0. */
static int review(struct core *core, struct waiter *waiter)
{
    if (core->closing)
        waiter->aborted = -ESHUTDOWN;
    else if (waiter->interrupted &&
             signals_call_for_return(waiter->caller, has_stalled(core, waiter)))
        waiter->aborted = -EINTR;
    if (waiter->aborted)
        return waiter->aborted;
    if (waiter->patience && !waiter->patience(waiter->patience_context, waiter->parked_at))
        return -EHOSTUNREACH;
    /* The kernel reports only a caller's first signal, so later ones have to be looked for. */
    if ((waiter->patience || waiter->interrupted) &&
        !uv_is_active((uv_handle_t *)&core->waiters.tick))
        uv_timer_start(&core->waiters.tick, on_tick, TICK_MS, 0);
    return 0;
}

/* Waking one waiter may wake or park others, so each is looked at while on a list of our own. */
static void review_all(struct core *core)
{
    struct list unseen;

    list_take(&unseen, &core->waiters.parked);
    for (struct list *link; (link = list_pop(&unseen));) {
        struct waiter *waiter = container_of(link, struct waiter, parked_link);
        int result = review(core, waiter);

        if (result < 0)
            wake(waiter, result);
        else
            list_append(&core->waiters.parked, link);
    }
}

static void on_tick(uv_timer_t *tick)
{
    review_all(container_of(tick, struct core, waiters.tick));
}

static void on_interrupt(uv_async_t *async)
{
    review_all(container_of(async, struct core, waiters.interrupts));
}

int waiter_park_while(struct core *core, struct waiter *waiter, struct list *queue,
                      enum wait_reason reason, waiter_patience_fn *patience, void *context)
{
    waiter->reason = reason;
    waiter->patience = patience;
    waiter->patience_context = context;
    waiter->parked_at = clock_seconds();
    int result = review(core, waiter);

    if (result < 0)
        return result;
    list_append(queue, &waiter->queue_link);
    list_append(&core->waiters.parked, &waiter->parked_link);
    return -EINPROGRESS;
}

int waiter_park(struct core *core, struct waiter *waiter, struct list *queue,
                enum wait_reason reason)
{
    return waiter_park_while(core, waiter, queue, reason, NULL, NULL);
}

bool waiter_patience_brief(void *context, double since)
{
    (void)context;
    return clock_seconds() < since + WAITER_PATIENCE_SECONDS;
}

void waiter_cancel(struct waiter *waiter)
{
    waiter->aborted = -ECANCELED;
    if (list_is_linked(&waiter->parked_link))
        wake(waiter, -ECANCELED);
}

void waiters_init(struct core *core)
{
    list_init(&core->waiters.parked);
    uv_async_init(&core->loop, &core->waiters.interrupts, on_interrupt);
    uv_timer_init(&core->loop, &core->waiters.tick);
}

void waiters_abort(struct core *core)
{
    review_all(core);
}

void waiters_close(struct core *core)
{
    uv_close((uv_handle_t *)&core->waiters.interrupts, NULL);
    uv_close((uv_handle_t *)&core->waiters.tick, NULL);
}
