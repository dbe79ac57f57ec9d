/* A request is QUEUED until a slot is free, RUNNING for one attempt, and RESTING between two.
 *
 * libcurl forbids changes to transfers from within its callbacks, so the public functions only
 * mark requests, and pump() acts on the marks when the loop next turns. */
#include "origin/origin.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "origin/listing/listing.h"
#include "origin/metering.h"
#include "origin/state.h"

#include <errno.h>
#include <math.h>

enum { STREAMS_PER_CONNECTION = 8, SWEEP_MS = 50, REPLY_END_SECONDS = 1 };

/* While requests end this often, a slot soon comes free by itself. */
static const double BRISK_SECONDS = 0.1;

static const double KEY_POLL_SECONDS = 0.01;

static void on_pump(uv_idle_t *pump);

void queue_pump_soon(struct origin *origin)
{
    uv_idle_start(&origin->pump, on_pump);
}

static unsigned slots(const struct origin *origin)
{
    return origin->config.max_connections *
           (origin->multiplexed && !origin->avoids_http2 ? STREAMS_PER_CONNECTION : 1);
}

/* One slot stays free for whoever blocks next, unless requests are brisk. */
static unsigned unhurried_slots(const struct origin *origin)
{
    return MAX(slots(origin) - 1, 1);
}

void queue_move(struct request *request, enum request_state state, struct list *list)
{
    struct origin *origin = request->origin;

    origin->queued_count -= list_is_linked(&request->link) && request->state == REQUEST_QUEUED;
    origin->queued_count += state == REQUEST_QUEUED;
    request->state = state;
    list_remove(&request->link);
    list_append(list, &request->link);
    queue_pump_soon(origin);
}

void queue_enter(struct request *request)
{
    struct list *queue = request->hurried ? &request->origin->hurried : &request->origin->unhurried;

    /* A retry goes first, because its deadline runs on while others get through. */
    queue_move(request, REQUEST_QUEUED, request->failures ? queue->next : queue);
}

struct attempt *queue_send(struct request *request, bool as_rival)
{
    struct origin *origin = request->origin;
    struct attempt *attempt = attempt_create(request, as_rival);

    origin->running_count++;
    origin->request_count++;
    backoff_note_sent(&origin->backoff, attempt->sent_at);
    multi_add(origin->multi, attempt->transfer);
    return attempt;
}

static void withdraw(struct origin *origin, struct attempt **attempt)
{
    if (!*attempt)
        return;
    attempt_abandon(*attempt);
    multi_remove(origin->multi, (*attempt)->transfer);
    attempt_destroy(*attempt);
    *attempt = NULL;
    origin->running_count--;
}

void queue_end_rival(struct request *request)
{
    withdraw(request->origin, &request->rival);
}

void queue_end_attempt(struct request *request)
{
    withdraw(request->origin, &request->rival);
    withdraw(request->origin, &request->attempt);
}

void origin_release(struct origin *origin)
{
    if (--origin->references == 0)
        free(origin);
}

void queue_destroy(struct request *request)
{
    free(request->url);
    free(request->aim);
    free(request->location);
    request->kind->destroy(request);
}

/* Time in the queue counts against a request only while no other gets anywhere either. */
static void credit_queue_time(struct request *request)
{
    if (!request->failures)
        request->progress_at = fmax(request->progress_at, request->origin->progress_at);
}

static void launch(struct request *request)
{
    credit_queue_time(request);
    queue_move(request, REQUEST_RUNNING, &request->origin->running);
    request->attempt = queue_send(request, false);
}

static bool is_overdue(const struct request *request, double now)
{
    const struct attempt *attempt = request->attempt;
    double timeout = request->origin->config.timeout;

    if (request->origin->config.offline)
        return true;
    if (request->paused || (attempt && attempt->held))
        return false;
    /* What a reply had to say is known, and its end is worth a moment only to keep the connection.
     */
    if (attempt && attempt->verdict != VERDICT_GO_ON)
        return now > attempt->heard_at + REPLY_END_SECONDS;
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
        if (request->attempt && request->attempt->in_body && !request->origin->config.offline)
            outcome_of_transfer(request->attempt->transfer, CURLE_OPERATION_TIMEDOUT);
        else
            outcome_unanswered(request);
        link = list->next;
    }
}

static void note_progress(struct origin *origin, double now)
{
    origin->progress_at = now;
    origin->behind_portal = false;
    origin->config.observer.progressed(origin->config.observer.context);
}

/* A server whose bytes wait for the cap is not silent, to the queue or to anyone else. */
static void credit_capped_time(struct origin *origin, double now)
{
    list_for_each(link, &origin->running)
        if (request_of(link)->attempt->held && !request_of(link)->paused)
            note_progress(origin, now);
}

static void on_sweep(uv_timer_t *sweep)
{
    struct origin *origin = container_of(sweep, struct origin, sweep);
    double now = clock_seconds();

    http_connections_meter(&origin->connections);
    credit_capped_time(origin, now);
    expire(&origin->running, now);
    expire(&origin->hurried, now);
    expire(&origin->unhurried, now);
    roaming_watch(origin, now);
    list_for_each(link, &origin->resting)
        if (!request_of(link)->paused && request_of(link)->retry_at <= now)
            queue_enter(request_of(link));
    queue_pump_soon(origin);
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

        if (request->paused || !request->attempt->held ||
            !throttle_is_open(&origin->throttle, clock_seconds())) {
            link = link->next;
            continue;
        }
        /* Under a cap, the held take turns. */
        list_remove(link);
        list_append(&origin->running, link);
        if (attempt_resume(request->attempt))
            outcome_of_transfer(request->attempt->transfer, CURLE_WRITE_ERROR);
        /* The body's callback may have changed the list. */
        link = origin->running.next;
    }
}

static bool displace_paused(struct origin *origin)
{
    list_for_each(link, &origin->running) {
        if (request_of(link)->paused) {
            outcome_rest(request_of(link), 0);
            return true;
        }
    }
    return false;
}

static bool is_brisk(const struct origin *origin)
{
    return clock_seconds() < origin->finished_at + BRISK_SECONDS;
}

/* Takes back the slot that was to stay free, if it has been lent. */
static bool displace_borrower(struct origin *origin)
{
    if (slots(origin) == 1 || is_brisk(origin))
        return false;
    list_for_each(link, &origin->running) {
        if (request_of(link)->borrows_slot && !request_of(link)->hurried) {
            outcome_rest(request_of(link), 0);
            return true;
        }
    }
    return false;
}

static void free_cancelled(struct origin *origin)
{
    for (struct list *link; (link = list_pop(&origin->cancelled));) {
        struct request *request = request_of(link);

        queue_end_attempt(request);
        if (!request->working)
            queue_destroy(request);
    }
}

/* Returns the seconds for which the next request is held back, or 0. */
static double launch_queued(struct origin *origin)
{
    for (;;) {
        bool hurried = !list_is_empty(&origin->hurried);
        struct list *queue = hurried ? &origin->hurried : &origin->unhurried;

        if (list_is_empty(queue) || origin->config.offline)
            return 0;
        double wait = backoff_wait(&origin->backoff, clock_seconds(), hurried);

        if (wait > 0)
            return wait;
        int signable =
            credentials_await(&origin->config.bucket->credentials, origin->config.timeout / 2,
                              &request_of(queue->next)->error);

        if (signable == -EINPROGRESS)
            return KEY_POLL_SECONDS;
        if (signable < 0) {
            outcome_finish(request_of(queue->next), signable);
            continue;
        }
        enum admission admission = metering_admit(request_of(queue->next));

        if (admission == ADMISSION_LATER && !(hurried && displace_paused(origin)))
            return 0;
        if (admission == ADMISSION_NEVER)
            outcome_unaffordable(request_of(queue->next));
        if (admission != ADMISSION_NOW)
            continue;
        bool full = origin->running_count >= slots(origin),
             last = origin->running_count >= unhurried_slots(origin);

        if (hurried ? full && !displace_paused(origin) && !displace_borrower(origin)
                    : full || (last && !is_brisk(origin)))
            return 0;
        request_of(queue->next)->borrows_slot = last && !hurried;
        launch(request_of(queue->next));
    }
}

static void on_pump(uv_idle_t *pump)
{
    struct origin *origin = container_of(pump, struct origin, pump);

    if (origin->config.offline) {
        expire(&origin->running, 0);
        expire(&origin->resting, 0);
        expire(&origin->hurried, 0);
        expire(&origin->unhurried, 0);
    }
    resume_unpaused(origin);
    free_cancelled(origin);
    roaming_replace_dead(origin);
    uint64_t wait_ms = (uint64_t)ceil(launch_queued(origin) * 1000);

    /* A request that was refused there has yet to be freed. */
    if (list_is_empty(&origin->cancelled))
        uv_idle_stop(pump);
    if (!origin->queued_count && !any_unpaused(&origin->running) && !any_unpaused(&origin->resting))
        uv_timer_stop(&origin->sweep);
    else if (!uv_is_active((uv_handle_t *)&origin->sweep))
        uv_timer_start(&origin->sweep, on_sweep, SWEEP_MS, SWEEP_MS);
    if (wait_ms && wait_ms < uv_timer_get_due_in(&origin->sweep))
        uv_timer_start(&origin->sweep, on_sweep, wait_ms, SWEEP_MS);
}

void request_start(struct request *request, struct origin *origin, const struct request_kind *kind,
                   const char *url)
{
    request->kind = kind;
    request->origin = origin;
    request->url = text_copy(url);
    request->progress_at = clock_seconds();
    queue_enter(request);
}

void request_progress(struct request *request)
{
    request->progress_at = clock_seconds();
    request->failures = 0;
    note_progress(request->origin, request->progress_at);
}

void request_progress_to(struct request *request, uint64_t position, uint64_t *furthest)
{
    if (position <= *furthest)
        return;
    *furthest = position;
    request_progress(request);
}

void request_hurry(struct request *request)
{
    if (request->hurried)
        return;
    request->hurried = true;
    if (request->state == REQUEST_QUEUED)
        queue_enter(request);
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
    queue_pump_soon(request->origin);
}

void request_aim(struct request *request, const char *url)
{
    request->aim = text_copy(url);
}

void request_set_listed(struct request *request, const struct listed *listed)
{
    request->listed = *listed;
}

void request_bypass_proxies(struct request *request)
{
    request->fresh = true;
}

void request_expect_server(struct request *request)
{
    request->expects_server = true;
}

void request_cancel(struct request *request)
{
    if (request->canary)
        request_cancel(request->canary);
    request->canary = NULL;
    request->cancelled = true;
    queue_move(request, REQUEST_RESTING, &request->origin->cancelled);
}

unsigned origin_slots(const struct origin *origin)
{
    return slots(origin);
}

unsigned origin_spare_slots(const struct origin *origin)
{
    unsigned busy = origin->running_count + origin->queued_count;

    /* These give their slots up before anything new is launched. */
    list_for_each(link, &origin->cancelled)
        busy -= request_of(link)->attempt != NULL;
    return (unsigned)excess(unhurried_slots(origin), busy);
}

bool origin_lacks_idle_connection(const struct origin *origin, unsigned coming)
{
    return origin->keeps_alive && !origin->multiplexed && origin_spare_slots(origin) > coming &&
           http_connections_count(&origin->connections) <=
               origin->running_count + origin->queued_count + coming;
}

uint64_t origin_request_count(const struct origin *origin)
{
    return origin->request_count;
}

void origin_configure(struct origin *origin, const struct origin_config *config)
{
    origin->config = *config;
    origin->throttle.rate = (double)config->max_rate;
    queue_pump_soon(origin);
}

void origin_init(void)
{
    curl_global_init(CURL_GLOBAL_DEFAULT);
    listing_init();
}

struct origin *origin_open(uv_loop_t *loop, const struct origin_config *config)
{
    struct origin *origin = memory_new(struct origin);

    list_init(&origin->connections.all);
    origin->connections.observer = &origin->config.observer;
    origin->multi =
        multi_open(loop, config->max_connections, &origin->connections, outcome_of_transfer);
    origin->routes = route_watch_open(loop, roaming_note_routes, origin);
    origin->asleep = clock_boot_seconds() - clock_seconds();
    origin->resolved_after = -INFINITY;
    origin->cookies = cookies_open();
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
    origin_configure(origin, config);
    return origin;
}

static void on_closed(uv_handle_t *handle)
{
    origin_release(handle->data);
}

void origin_close(struct origin *origin)
{
    /* The working come first, because each takes its canary with it. */
    struct list *lists[] = {&origin->working, &origin->hurried, &origin->unhurried,
                            &origin->running, &origin->resting};

    for (size_t i = 0; i < COUNT_OF(lists); i++)
        list_for_each(link, lists[i])
            request_cancel(request_of(link));
    free_cancelled(origin);
    multi_close(origin->multi);
    route_watch_close(origin->routes);
    cookies_close(origin->cookies);
    file_memos_clear(&origin->memos);
    uv_close((uv_handle_t *)&origin->pump, on_closed);
    uv_close((uv_handle_t *)&origin->sweep, on_closed);
}
