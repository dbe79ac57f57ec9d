#include "engine/core/waiter.h"

#include "base/clock.h"
#include "base/signals.h"
#include "engine/state.h"

#include <errno.h>
#include <math.h>

enum { PATIENCE_TICK_MS = 50 };

/* How long after giving up on the origin nobody with a cached answer waits for it. */
static const double GIVEN_UP_SECONDS = 10;

void waiter_wake(struct waiter *waiter, int result)
{
    list_remove(&waiter->queue_link);
    list_remove(&waiter->parked_link);
    waiter->waited |= waiter->reason;
    waiter->result = result;
    waiter->impatient_since = 0;
    waiter->firm = false;
    waiter->run(waiter);
}

void waiter_wake_all(struct list *queue, int result)
{
    struct list woken;

    list_take(&woken, queue);
    for (struct list *link; (link = list_pop(&woken));)
        waiter_wake(container_of(link, struct waiter, queue_link), result);
}

/* Waking one waiter may wake or park others, so each is looked at while on a list of our own. */
static void wake_chosen(struct engine *engine, int (*choose)(struct engine *, struct waiter *))
{
    struct list unseen;

    list_take(&unseen, &engine->waiters.parked);
    for (struct list *link; (link = list_pop(&unseen));) {
        struct waiter *waiter = container_of(link, struct waiter, parked_link);
        int result = choose(engine, waiter);

        if (result < 0)
            waiter_wake(waiter, result);
        else
            list_append(&engine->waiters.parked, link);
    }
}

static void on_patience(uv_timer_t *timer);

static void start_timer(struct waiters *waiters)
{
    if (!uv_is_active((uv_handle_t *)&waiters->patience))
        uv_timer_start(&waiters->patience, on_patience, PATIENCE_TICK_MS, PATIENCE_TICK_MS);
}

static int choose_aborted(struct engine *engine, struct waiter *waiter)
{
    if (engine->waiters.closing)
        waiter->aborted = -ESHUTDOWN;
    else if (waiter->interrupted && signals_call_for_return(waiter->caller))
        waiter->aborted = -EINTR;
    else if (waiter->interrupted) /* The kernel reports only the first signal. */
        start_timer(&engine->waiters);
    return waiter->aborted;
}

static void on_interrupt(uv_async_t *async)
{
    wake_chosen(container_of(async, struct engine, waiters.interrupts), choose_aborted);
}

void waiters_give_up(struct engine *engine)
{
    engine->waiters.given_up_at = clock_seconds();
}

void waiters_note_failure(struct engine *engine, int result)
{
    if (result == -EHOSTUNREACH && origin_is_down(engine->origin) && !engine->config->offline)
        waiters_give_up(engine);
}

bool waiters_have_given_up(const struct engine *engine)
{
    double at = engine->waiters.given_up_at;

    return engine->config->offline ||
           (at > origin_progress_at(engine->origin) && clock_seconds() < at + GIVEN_UP_SECONDS);
}

/* A link that is slow but alive is worth waiting for. */
static int choose_impatient(struct engine *engine, struct waiter *waiter)
{
    double since =
        fmax(waiter->impatient_since, waiter->firm ? 0 : origin_progress_at(engine->origin));

    if (waiter->impatient_since == 0)
        return 0;
    if (clock_seconds() < since + WAITER_PATIENCE_SECONDS) {
        start_timer(&engine->waiters);
        return 0;
    }
    if (!waiter->firm)
        waiters_give_up(engine);
    return -EHOSTUNREACH;
}

static void on_patience(uv_timer_t *timer)
{
    struct engine *engine = container_of(timer, struct engine, waiters.patience);

    uv_timer_stop(timer);
    wake_chosen(engine, choose_aborted);
    wake_chosen(engine, choose_impatient);
}

int waiter_park(struct engine *engine, struct waiter *waiter, struct list *queue,
                enum wait_reason reason)
{
    if (choose_aborted(engine, waiter) < 0)
        return waiter->aborted;
    waiter->reason = reason;
    list_append(queue, &waiter->queue_link);
    list_append(&engine->waiters.parked, &waiter->parked_link);
    return -EINPROGRESS;
}

int waiter_park_briefly(struct engine *engine, struct waiter *waiter, struct list *queue,
                        enum wait_reason reason)
{
    struct waiters *waiters = &engine->waiters;
    double now = clock_seconds();

    /* With sources, it is the request that knows when to give up. */
    if (waiters_have_given_up(engine) && !engine->dispatcher.count)
        return 0;
    waiter->impatient_since = now;
    start_timer(waiters);
    return waiter_park(engine, waiter, queue, reason);
}

int waiter_park_a_moment(struct engine *engine, struct waiter *waiter, struct list *queue)
{
    waiter->impatient_since = clock_seconds();
    waiter->firm = true;
    start_timer(&engine->waiters);
    return waiter_park(engine, waiter, queue, WAIT_OTHER);
}

void waiter_cancel(struct waiter *waiter)
{
    waiter->aborted = -ECANCELED;
    if (list_is_linked(&waiter->parked_link))
        waiter_wake(waiter, -ECANCELED);
}

void waiters_init(struct engine *engine)
{
    list_init(&engine->waiters.parked);
    uv_async_init(&engine->loop, &engine->waiters.interrupts, on_interrupt);
    uv_timer_init(&engine->loop, &engine->waiters.patience);
}

void waiters_abort(struct engine *engine)
{
    engine->waiters.closing = true;
    wake_chosen(engine, choose_aborted);
}

void waiters_close(struct engine *engine)
{
    uv_close((uv_handle_t *)&engine->waiters.interrupts, NULL);
    uv_close((uv_handle_t *)&engine->waiters.patience, NULL);
}
