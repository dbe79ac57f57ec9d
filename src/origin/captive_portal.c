#include "origin/captive_portal.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/random.h"
#include "base/text.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

/* A login page may carry the URL and a token, so its length varies a little. */
enum { LENGTH_SLACK = 1024, LONGEST_LOGIN_PAGE = 8 * 1024 * 1024 };

struct canary {
    struct request request;
    struct request *suspect;
    captive_portal_done_fn *done;
    int64_t length;
};

static struct canary *canary_of(struct request *request)
{
    return container_of(request, struct canary, request);
}

static void prepare(struct request *request, struct call *call)
{
    (void)request;
    call->decode = "";
}

static int head(struct request *request, const struct reply *reply)
{
    canary_of(request)->length = 0;
    /* A login page would be served alike for both, and so with an ETag for both or neither. */
    bool alike = request->tagged || !canary_of(request)->suspect->tagged;

    return reply->status == 200 && alike ? VERDICT_GO_ON : VERDICT_DONE;
}

static int body(struct request *request, const char *bytes, size_t length)
{
    (void)bytes;
    canary_of(request)->length += (int64_t)length;
    return canary_of(request)->length > LONGEST_LOGIN_PAGE ? VERDICT_DONE : VERDICT_GO_ON;
}

/* Some sites answer unknown names with a page of their own, which is not like their others. */
static int end(struct request *request)
{
    int64_t ours = canary_of(request)->length, theirs = canary_of(request)->suspect->suspect_length;

    if (theirs > 0 && MAX(ours, theirs) - MIN(ours, theirs) > LENGTH_SLACK + ours / 8)
        return VERDICT_DONE;
    return error_set(&request->error, -EHOSTUNREACH,
                     "a login page answers every URL; a login is needed");
}

static void report(struct request *request, int result)
{
    struct canary *canary = canary_of(request);

    canary->done(canary->suspect, result == -EHOSTUNREACH ? result : 0, &request->error);
}

static void destroy(struct request *request)
{
    free(canary_of(request));
}

struct request *captive_portal_check(struct request *suspect, captive_portal_done_fn *done)
{
    static const struct request_kind kind = {.prepare = prepare,
                                             .head = head,
                                             .body = body,
                                             .end = end,
                                             .done = report,
                                             .destroy = destroy,
                                             .brief = true};
    struct canary *canary = memory_new(struct canary);
    char *url =
        text_format("%.*s/larderfs-%016" PRIx64, (int)(strrchr(suspect->url, '/') - suspect->url),
                    suspect->url, random_mix((uint64_t)(clock_seconds() * 1e9)));

    canary->suspect = suspect;
    canary->done = done;
    request_start(&canary->request, suspect->origin, &kind, url);
    request_hurry(&canary->request);
    free(url);
    return &canary->request;
}
