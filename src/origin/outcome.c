/* What follows an attempt: another, a pause, work off the loop, a look for a login page, or the
 * end. */
#include "base/clock.h"
#include "base/log.h"
#include "base/numbers.h"

#include "origin/captive_portal.h"
#include "origin/metering.h"
#include "origin/state.h"

#include <errno.h>
#include <stdlib.h>

enum { MAX_REDIRECTS = 10, MOST_VETTINGS = 2, MOST_QUIET_FAILURES = 4 };

static const double FIRST_BACK_OFF = 0.05, LONGEST_BACK_OFF = 1, BRIEF_SECONDS = 3;

static void note_lost(const struct origin *origin)
{
    origin->config.observer.lost(origin->config.observer.context);
}

/* The next attempt starts from the first URL, because a signed redirect may have expired. */
void outcome_forget_redirects(struct request *request)
{
    free(request->location);
    request->location = NULL;
    request->redirects = 0;
    request->recalled = false;
}

void outcome_rest(struct request *request, double seconds)
{
    queue_end_attempt(request);
    outcome_forget_redirects(request);
    request->retry_at = clock_seconds() + seconds;
    queue_move(request, REQUEST_RESTING, &request->origin->resting);
}

static void put_off(struct request *request)
{
    outcome_rest(request, 1);
    request->progress_at = request->retry_at;
}

void outcome_finish(struct request *request, int result)
{
    request->origin->finished_at = clock_seconds();
    request_cancel(request);
    request->kind->done(request, result);
}

/* One file that fails while others get through says nothing about the origin. */
static void give_up(struct request *request)
{
    struct origin *origin = request->origin;

    if (origin->progress_at <= (request->progress_at + clock_seconds()) / 2)
        note_lost(origin);
    outcome_finish(request, -EHOSTUNREACH);
}

void outcome_unanswered(struct request *request)
{
    if (request->origin->config.offline) {
        error_format(&request->error, "%s", request->origin->config.offline);
        give_up(request);
    } else if (request->refused && request->state == REQUEST_QUEUED) {
        /* Its time ran out while the back-off held its retry back. */
        outcome_finish(request, -EHOSTUNREACH);
    } else {
        error_format(&request->error, "timed out: no answer for %g s",
                     request->origin->config.timeout);
        give_up(request);
    }
}

void outcome_unaffordable(struct request *request)
{
    outcome_finish(request, metering_refuse(request));
}

/* The others leave room for the retry, but not for long: the refusal may be this file's alone. */
static void heed_refusal(const struct request *request, double delay)
{
    struct origin *origin = request->origin;
    double now = clock_seconds();

    if (!request->failures)
        backoff_slow_down(&origin->backoff, now, request->attempt->sent_at);
    if (request->failures <= MOST_QUIET_FAILURES)
        backoff_keep_quiet(&origin->backoff, now, delay);
}

static void retry_or_fail(struct request *request, double asked_seconds)
{
    double timeout = request->origin->config.timeout;
    bool answered = request->attempt->in_body;
    double patience = request->kind->brief && asked_seconds == 0 ? BRIEF_SECONDS : timeout;
    double back_off = ldexp(FIRST_BACK_OFF, (int)MIN(request->failures, 16));
    double delay = fmax(asked_seconds, fmin(back_off, LONGEST_BACK_OFF));
    bool late = clock_seconds() + delay > request->progress_at + fmin(patience, timeout);

    log_debug("%s: %s", request->url, request->error.text);
    if (request->refused && !late)
        heed_refusal(request, delay);
    request->failures++;
    request->unconnected = !request->attempt->asked;
    if (!late || (request->failures == 1 && asked_seconds == 0))
        outcome_rest(request, delay);
    else if (answered || patience < timeout)
        outcome_finish(request, -EHOSTUNREACH);
    else
        give_up(request);
}

static void ask_again(struct request *request)
{
    queue_end_attempt(request);
    queue_enter(request);
}

bool request_suspect(struct request *request, int64_t length)
{
    /* Some pages are never the same twice. */
    bool confirmed = request->vettings >= MOST_VETTINGS ||
                     (request->vettings && length == request->suspect_length);

    request->suspect = !confirmed;
    request->suspect_length = length;
    return request->suspect;
}

static void settle(struct request *request, int verdict);

static void on_vetted(struct request *request, int result, const struct error *error)
{
    request->canary = NULL;
    request->suspect = false;
    request->vettings++;
    if (result == 0) {
        request_progress(request);
        settle(request, VERDICT_AGAIN);
        return;
    }
    request->error = *error;
    request->origin->behind_portal = true;
    note_lost(request->origin);
    outcome_finish(request, result);
}

static void settle(struct request *request, int verdict)
{
    if (request->suspect) {
        queue_end_attempt(request);
        queue_move(request, REQUEST_WORKING, &request->origin->working);
        request->canary = captive_portal_check(request, on_vetted);
    } else if (verdict == VERDICT_AGAIN) {
        outcome_forget_redirects(request);
        ask_again(request);
    } else {
        outcome_finish(request, verdict == VERDICT_DONE ? 0 : verdict);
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
        queue_destroy(request);
    origin_release(origin);
}

static void start_work(struct request *request)
{
    struct origin *origin = request->origin;

    queue_end_attempt(request);
    queue_move(request, REQUEST_WORKING, &origin->working);
    request->working = true;
    origin->references++;
    uv_queue_work(origin->pump.loop, &request->work, on_work, on_worked);
}

/* An attempt that ends unanswered leaves the request to the other, if there is one. */
static bool leave_race(struct attempt *attempt)
{
    struct request *request = attempt->request;

    if (attempt == request->attempt && (!request->rival || request->rival->beaten))
        return false;
    if (attempt == request->attempt)
        roaming_swap(request);
    queue_end_rival(request);
    return true;
}

void outcome_of_transfer(CURL *transfer, CURLcode code)
{
    struct attempt *attempt = attempt_of(transfer);
    struct request *request = attempt->request;

    if (request->cancelled)
        return;
    int verdict = attempt_conclude(attempt, code);
    if (request->cancelled || leave_race(attempt))
        return;
    request->origin->distrusts_idle |=
        code == CURLE_SEND_ERROR || code == CURLE_RECV_ERROR || code == CURLE_OPERATION_TIMEDOUT;
    if (attempt->in_body) {
        request->origin->multiplexed = attempt_was_multiplexed(attempt);
        request->origin->keeps_alive |= attempt->reused;
    }
    if (verdict == VERDICT_REDIRECT && ++request->redirects > MAX_REDIRECTS)
        verdict = error_set(&request->error, -ELOOP, "a redirect loop (over %d redirects)",
                            MAX_REDIRECTS);
    if (attempt->in_body && !request->suspect && verdict != -EHOSTUNREACH &&
        (verdict < 0 || verdict == VERDICT_DONE || verdict == VERDICT_WORK))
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
