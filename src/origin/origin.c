/* A request is QUEUED until a slot is free, RUNNING for one attempt, and RESTING between two.
 *
 * libcurl forbids changes to transfers from within its callbacks, so the public functions only
 * mark requests, and pump() acts on the marks when the loop next turns. */
#include "origin/origin.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "origin/attempt.h"
#include "origin/listing/listing.h"
#include "origin/multi.h"

#include <errno.h>
#include <math.h>

enum { MAX_REDIRECTS = 10, STREAMS_PER_CONNECTION = 8, SWEEP_MS = 50 };

static const double FIRST_BACK_OFF = 0.05, LONGEST_BACK_OFF = 1, BRIEF_SECONDS = 3;

struct origin {
    struct origin_config config;
    struct multi *multi;
    uv_idle_t pump;
    uv_timer_t sweep;               /* runs only while some request can time out or is due again */
    int references;                 /* the two handles, and work off the loop */
    struct list hurried, unhurried; /* the two queues */
    struct list running, working, resting;
    struct list cancelled;
    unsigned running_count, queued_count;
    bool multiplexed, keeps_alive;
    double progress_at; /* of any request */
    uint64_t request_count;
};

static void on_pump(uv_idle_t *pump);

static struct request *request_of(struct list *link)
{
    return container_of(link, struct request, link);
}

static void pump_soon(struct origin *origin)
{
    uv_idle_start(&origin->pump, on_pump);
}

static unsigned slots(const struct origin *origin)
{
    return origin->config.max_connections * (origin->multiplexed ? STREAMS_PER_CONNECTION : 1);
}

/* One slot stays free for whoever blocks next. */
static unsigned unhurried_slots(const struct origin *origin)
{
    return MAX(slots(origin) - 1, 1);
}

static void move(struct request *request, enum request_state state, struct list *list)
{
    struct origin *origin = request->origin;

    origin->queued_count -= list_is_linked(&request->link) && request->state == REQUEST_QUEUED;
    origin->queued_count += state == REQUEST_QUEUED;
    request->state = state;
    list_remove(&request->link);
    list_append(list, &request->link);
    pump_soon(origin);
}

static void enqueue(struct request *request)
{
    struct origin *origin = request->origin;

    move(request, REQUEST_QUEUED, request->hurried ? &origin->hurried : &origin->unhurried);
}

static void end_attempt(struct request *request)
{
    if (!request->attempt)
        return;
    multi_remove(request->origin->multi, request->attempt->transfer);
    attempt_destroy(request->attempt);
    request->attempt = NULL;
    request->origin->running_count--;
}

/* The next attempt starts from the first URL, because a signed redirect may have expired. */
static void forget_redirects(struct request *request)
{
    free(request->location);
    request->location = NULL;
    request->redirects = 0;
}

static void rest(struct request *request, double seconds)
{
    end_attempt(request);
    forget_redirects(request);
    request->retry_at = clock_seconds() + seconds;
    move(request, REQUEST_RESTING, &request->origin->resting);
}

static void put_off(struct request *request)
{
    rest(request, 1);
    request->progress_at = request->retry_at;
}

static void finish(struct request *request, int result)
{
    request_cancel(request);
    request->kind->done(request, result);
}

static void retry_or_fail(struct request *request, double asked_seconds)
{
    double timeout = request->origin->config.timeout;
    double patience = request->kind->brief && asked_seconds == 0 ? BRIEF_SECONDS : timeout;
    double back_off = ldexp(FIRST_BACK_OFF, (int)MIN(request->failures, 16));
    double delay = fmax(asked_seconds, fmin(back_off, LONGEST_BACK_OFF));
    bool late = clock_seconds() + delay > request->progress_at + fmin(patience, timeout);

    log_debug("%s: %s", request->url, request->error.text);
    request->failures++;
    if (late && (request->failures > 1 || asked_seconds > 0))
        finish(request, -EHOSTUNREACH);
    else
        rest(request, delay);
}

static void release(struct origin *origin)
{
    if (--origin->references == 0)
        free(origin);
}

static void destroy(struct request *request)
{
    free(request->url);
    free(request->location);
    request->kind->destroy(request);
}

static void ask_again(struct request *request)
{
    end_attempt(request);
    enqueue(request);
}

static void settle(struct request *request, int verdict)
{
    if (verdict == VERDICT_AGAIN) {
        forget_redirects(request);
        ask_again(request);
    } else {
        finish(request, verdict == VERDICT_DONE ? 0 : verdict);
    }
}

static void on_work(uv_work_t *work)
{
    struct request *request = container_of(work, struct request, work);

    request->kind->work(request);
}

static void on_worked(uv_work_t *work, int status)
{
    struct request *request = container_of(work, struct request, work);
    struct origin *origin = request->origin;

    (void)status;
    request->working = false;
    if (!request->cancelled)
        settle(request, request->kind->worked(request));
    else if (!list_is_linked(&request->link))
        destroy(request);
    release(origin);
}

static void start_work(struct request *request)
{
    struct origin *origin = request->origin;

    end_attempt(request);
    move(request, REQUEST_WORKING, &origin->working);
    request->working = true;
    origin->references++;
    uv_queue_work(origin->pump.loop, &request->work, on_work, on_worked);
}

static void on_finished(CURL *transfer, CURLcode code)
{
    struct attempt *attempt = attempt_of(transfer);
    struct request *request = attempt->request;

    if (request->cancelled)
        return;
    int verdict = attempt_conclude(attempt, code);
    if (request->cancelled)
        return;
    if (attempt->in_body) {
        request->origin->multiplexed = attempt_was_multiplexed(attempt);
        request->origin->keeps_alive |= attempt_reused_connection(attempt);
    }
    if (verdict == VERDICT_REDIRECT && ++request->redirects > MAX_REDIRECTS)
        verdict = error_set(&request->error, -ELOOP, "a redirect loop (over %d redirects)",
                            MAX_REDIRECTS);
    if (attempt->in_body && (verdict < 0 || verdict == VERDICT_DONE || verdict == VERDICT_WORK))
        request_progress(request);
    if (verdict == VERDICT_RETRY)
        retry_or_fail(request, attempt->retry_after);
    else if (verdict == VERDICT_REDIRECT)
        ask_again(request);
    else if (verdict == VERDICT_LATER)
        put_off(request);
    else if (verdict == VERDICT_WORK)
        start_work(request);
    else
        settle(request, verdict);
}

/* Time in the queue counts against a request only while no other gets anywhere either. */
static void credit_queue_time(struct request *request)
{
    if (!request->failures)
        request->progress_at = fmax(request->progress_at, request->origin->progress_at);
}

static void launch(struct request *request)
{
    struct origin *origin = request->origin;

    credit_queue_time(request);
    move(request, REQUEST_RUNNING, &origin->running);
    request->attempt = attempt_create(request, &origin->config);
    origin->running_count++;
    origin->request_count++;
    multi_add(origin->multi, request->attempt->transfer);
}

static bool is_overdue(const struct request *request, double now)
{
    const struct attempt *attempt = request->attempt;
    double timeout = request->origin->config.timeout;

    if (request->paused)
        return false;
    /* A body that falls silent leaves time for another attempt. */
    if (attempt && attempt->in_body)
        return now > attempt->heard_at + timeout / 2;
    return now > request->progress_at + timeout;
}

/* Searches afresh after each, because a `done` may cancel any other request. */
static void expire(struct list *list, double now)
{
    for (struct list *link = list->next; link != list;) {
        struct request *request = request_of(link);

        if (request->state == REQUEST_QUEUED)
            credit_queue_time(request);
        if (!is_overdue(request, now)) {
            link = link->next;
            continue;
        }
        if (request->attempt && request->attempt->in_body)
            on_finished(request->attempt->transfer, CURLE_OPERATION_TIMEDOUT);
        else
            finish(request,
                   error_set(&request->error, -EHOSTUNREACH, "timed out: no answer for %g s",
                             request->origin->config.timeout));
        link = list->next;
    }
}

static void on_sweep(uv_timer_t *sweep)
{
    struct origin *origin = container_of(sweep, struct origin, sweep);
    double now = clock_seconds();

    expire(&origin->running, now);
    expire(&origin->hurried, now);
    expire(&origin->unhurried, now);
    list_for_each(link, &origin->resting)
        if (!request_of(link)->paused && request_of(link)->retry_at <= now)
            enqueue(request_of(link));
    pump_soon(origin);
}

static bool any_unpaused(struct list *list)
{
    list_for_each(link, list)
        if (!request_of(link)->paused)
            return true;
    return false;
}

static void resume_unpaused(struct origin *origin)
{
    for (struct list *link = origin->running.next; link != &origin->running;) {
        struct request *request = request_of(link);

        if (request->paused || !request->attempt->held) {
            link = link->next;
            continue;
        }
        if (attempt_resume(request->attempt))
            on_finished(request->attempt->transfer, CURLE_WRITE_ERROR);
        /* The body's callback may have changed the list. */
        link = origin->running.next;
    }
}

static bool displace_paused(struct origin *origin)
{
    list_for_each(link, &origin->running) {
        if (request_of(link)->paused) {
            rest(request_of(link), 0);
            return true;
        }
    }
    return false;
}

static void free_cancelled(struct origin *origin)
{
    for (struct list *link; (link = list_pop(&origin->cancelled));) {
        struct request *request = request_of(link);

        end_attempt(request);
        if (!request->working)
            destroy(request);
    }
}

static void on_pump(uv_idle_t *pump)
{
    struct origin *origin = container_of(pump, struct origin, pump);

    resume_unpaused(origin);
    free_cancelled(origin);
    while (!list_is_empty(&origin->hurried) &&
           (origin->running_count < slots(origin) || displace_paused(origin)))
        launch(request_of(origin->hurried.next));
    while (!list_is_empty(&origin->unhurried) && origin->running_count < unhurried_slots(origin))
        launch(request_of(origin->unhurried.next));
    uv_idle_stop(pump);

    if (!origin->queued_count && !any_unpaused(&origin->running) && !any_unpaused(&origin->resting))
        uv_timer_stop(&origin->sweep);
    else if (!uv_is_active((uv_handle_t *)&origin->sweep))
        uv_timer_start(&origin->sweep, on_sweep, SWEEP_MS, SWEEP_MS);
}

void request_start(struct request *request, struct origin *origin, const struct request_kind *kind,
                   const char *url)
{
    request->kind = kind;
    request->origin = origin;
    request->url = text_copy(url);
    request->progress_at = clock_seconds();
    enqueue(request);
}

void request_progress(struct request *request)
{
    request->progress_at = request->origin->progress_at = clock_seconds();
    request->failures = 0;
}

void request_hurry(struct request *request)
{
    if (request->hurried)
        return;
    request->hurried = true;
    if (request->state == REQUEST_QUEUED)
        enqueue(request);
}

void request_pause(struct request *request, bool pause)
{
    if (request->paused == pause)
        return;
    request->paused = pause;
    if (!pause) {
        request->progress_at = clock_seconds();
        if (request->attempt)
            request->attempt->heard_at = request->progress_at;
    }
    pump_soon(request->origin);
}

void request_expect_server(struct request *request)
{
    request->expects_server = true;
}

void request_cancel(struct request *request)
{
    request->cancelled = true;
    move(request, REQUEST_RESTING, &request->origin->cancelled);
}

bool origin_has_spare_slot(const struct origin *origin)
{
    unsigned busy = origin->running_count + origin->queued_count;

    /* These give their slots up before anything new is launched. */
    list_for_each(link, &origin->cancelled)
        busy -= request_of(link)->attempt != NULL;
    return busy < unhurried_slots(origin);
}

bool origin_lacks_idle_connection(const struct origin *origin)
{
    return origin->keeps_alive && !origin->multiplexed && origin_has_spare_slot(origin) &&
           multi_connections(origin->multi) <= origin->running_count + origin->queued_count;
}

double origin_progress_at(const struct origin *origin)
{
    return origin->progress_at;
}

uint64_t origin_request_count(const struct origin *origin)
{
    return origin->request_count;
}

void origin_init(void)
{
    curl_global_init(CURL_GLOBAL_DEFAULT);
    listing_init();
}

struct origin *origin_open(uv_loop_t *loop, const struct origin_config *config)
{
    struct origin *origin = memory_new(struct origin);

    origin->config = *config;
    origin->multi = multi_open(loop, config->max_connections, on_finished);
    uv_idle_init(loop, &origin->pump);
    uv_timer_init(loop, &origin->sweep);
    origin->pump.data = origin->sweep.data = origin;
    origin->references = 2;
    list_init(&origin->hurried);
    list_init(&origin->unhurried);
    list_init(&origin->running);
    list_init(&origin->working);
    list_init(&origin->resting);
    list_init(&origin->cancelled);
    return origin;
}

static void on_closed(uv_handle_t *handle)
{
    release(handle->data);
}

void origin_close(struct origin *origin)
{
    struct list *lists[] = {&origin->hurried, &origin->unhurried, &origin->running,
                            &origin->working, &origin->resting};

    for (size_t i = 0; i < COUNT_OF(lists); i++)
        list_for_each(link, lists[i])
            request_cancel(request_of(link));
    free_cancelled(origin);
    multi_close(origin->multi);
    uv_close((uv_handle_t *)&origin->pump, on_closed);
    uv_close((uv_handle_t *)&origin->sweep, on_closed);
}
