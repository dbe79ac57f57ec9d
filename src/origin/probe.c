#include "origin/probe.h"

#include "base/memory.h"
#include "origin/notice.h"
#include "origin/redirect.h"
#include "origin/state.h"

#include <errno.h>
#include <string.h>
#include <time.h>

enum step { STEP_HEAD, STEP_ONE_BYTE, STEP_COUNT };

struct probe {
    struct request request;
    probe_done_fn *done;
    void *owner;
    enum step step;
    bool conditional, reach_only;
    bool asked_source; /* the redirect's target that gave `known` */
    bool validated;    /* the reply whose body is being counted has a validator */
    struct version known;
    struct probe_result found;
    int64_t counted;
    uint64_t most_counted;
};

static struct probe *probe_of(struct request *request)
{
    return container_of(request, struct probe, request);
}

static void prepare(struct request *request, struct call *call)
{
    struct probe *probe = probe_of(request);

    if (probe->conditional)
        call_add_condition(call, &probe->known);
    if (probe->step == STEP_HEAD)
        call->method = "HEAD";
    else if (probe->step == STEP_ONE_BYTE)
        call_add_header(call, "Range: bytes=0-0");
    else if (probe->found.version.size == VERSION_UNKNOWN_SIZE)
        call->decode = "identity";
}

/* Only a strong ETag makes a 304 final. A weak one hides changes, and most servers take an older
 * file for unmodified, so the time must be seen to be the same. */
static int not_modified(struct probe *probe, const struct reply *reply)
{
    if (!version_has_strong_etag(&probe->known) &&
        reply->version.modified != probe->known.modified) {
        probe->conditional = false;
        return VERDICT_AGAIN;
    }
    probe->found.version = probe->known;
    return VERDICT_DONE;
}

static int next_step(struct probe *probe)
{
    probe->step++;
    return VERDICT_AGAIN;
}

/* Some servers answer any HEAD with a length of 0, and some a range with 200 and one byte. */
static bool is_believable(enum step step, const struct reply *reply)
{
    int64_t size = reply->version.size;

    if (step == STEP_HEAD)
        return size > 0;
    return size >= 0 && (step == STEP_COUNT || reply->status == 206 || size != 1);
}

/* Not every login page says that it is HTML, but few have a validator. */
static bool is_unexpected_page(const struct probe *probe, const struct reply *reply)
{
    if (reply->status != 200 ||
        (probe->known.trusted && version_agrees(&probe->known, &reply->version)))
        return false;
    if (url_names_page(probe->request.url) && reply_has_validator(reply) && !probe->known.trusted &&
        !redirect_has_strayed(&probe->request))
        return false;
    return reply_is_html(reply) ||
           (!reply_has_validator(reply) &&
            (probe->known.trusted || probe->request.origin->gave_validator));
}

static bool is_notice(const struct probe *probe, const struct reply *reply)
{
    const struct version *known = &probe->known;

    if (known->trusted)
        return !version_agrees(known, &reply->version) &&
               notice_stands_in(&probe->request, reply, known->size, true);
    /* Unless it is listed as a file, a page with no validator may be a folder's index. */
    return (reply_has_validator(reply) || probe->request.listed.has_mtime) &&
           notice_stands_in(&probe->request, reply, 0, false);
}

/* The name, size and time are the same, so this may just not be the server that gave our ETag. */
static bool may_be_other_mirror(const struct probe *probe, const struct reply *reply)
{
    return redirect_target(&probe->request) && !redirect_has_strayed(&probe->request) &&
           !probe->asked_source && probe->known.trusted && probe->known.modified &&
           version_differs_by_tag_alone(&probe->known, &reply->version);
}

static int head(struct request *request, const struct reply *reply)
{
    struct probe *probe = probe_of(request);
    struct probe_result *found = &probe->found;
    long status = reply->status;

    probe->counted = 0;
    found->date = reply->date;
    found->folder = redirect_gains_slash(request);
    if (found->folder)
        return VERDICT_DONE;
    if (probe->reach_only && status == 200 && request->origin->behind_portal &&
        request_suspect(request, reply->version.size))
        return VERDICT_AGAIN;
    if (probe->reach_only)
        return status == 200 ? VERDICT_DONE : reply_refusal(reply, &request->error);
    if (status == 304 && probe->conditional)
        return not_modified(probe, reply);
    /* An empty file has no first byte, which servers say in more ways than one. */
    if (probe->step == STEP_ONE_BYTE &&
        (status == 416 || status == 400 || found->version.size == 0) && status != 200 &&
        status != 206)
        return next_step(probe);
    if (status != 200 && status != 206) {
        int refusal = reply_refusal(reply, &request->error);
        bool final = probe->step != STEP_HEAD || status == 401;

        return final ? refusal : next_step(probe);
    }
    found->page = reply_is_html(reply) || strcasestr(reply->content_type, "json") ||
                  (strcasestr(reply->content_type, "xml") && !reply->version.etag[0]);
    found->version = reply->version;
    if (is_unexpected_page(probe, reply) && request_suspect(request, reply->version.size))
        return VERDICT_AGAIN;
    if (is_notice(probe, reply))
        return notice_refuse(&request->error);
    if (may_be_other_mirror(probe, reply) && redirect_recall(request)) {
        probe->asked_source = true;
        return VERDICT_REDIRECT;
    }
    if (may_be_other_mirror(probe, reply) && redirect_may_lead_elsewhere(request))
        return VERDICT_AGAIN;
    request->origin->gave_validator |= reply_has_validator(reply);
    if (is_believable(probe->step, reply))
        return VERDICT_DONE;
    if (probe->known.trusted && reply->version.size == VERSION_UNKNOWN_SIZE &&
        version_agrees(&probe->known, &reply->version)) {
        found->version = probe->known;
        return VERDICT_DONE;
    }
    if (probe->step != STEP_COUNT)
        return next_step(probe);
    if (status == 206 || reply->has_range)
        return error_set(&request->error, -EPROTO, "a range in reply to a plain GET");
    probe->validated = reply_has_validator(reply);
    return VERDICT_GO_ON;
}

static int body(struct request *request, const char *bytes, size_t length)
{
    struct probe *probe = probe_of(request);

    (void)bytes;
    probe->counted += (int64_t)length;
    if (probe->counted > PROBE_MAX_COUNTED)
        return error_set(&request->error, -EFBIG, "no size given, and over 16 GiB long");
    request_progress_to(request, (uint64_t)probe->counted, &probe->most_counted);
    return VERDICT_GO_ON;
}

static int end(struct request *request)
{
    struct probe *probe = probe_of(request);
    struct reply counted = {.status = 200, .length = probe->counted};

    /* A notice that gave no length shows only now how short it is. */
    probe->found.version.size = counted.version.size = probe->counted;
    if (!probe->validated && is_notice(probe, &counted))
        return notice_refuse(&request->error);
    return VERDICT_DONE;
}

static void report(struct request *request, int result)
{
    struct probe *probe = probe_of(request);

    probe->done(probe->owner, result, &probe->found, &request->error);
}

static void destroy(struct request *request)
{
    free(probe_of(request));
}

struct request *probe_start(struct origin *origin, const char *url, const struct version *known,
                            probe_done_fn *done, void *owner)
{
    static const struct request_kind kind = {.prepare = prepare,
                                             .head = head,
                                             .body = body,
                                             .end = end,
                                             .done = report,
                                             .destroy = destroy,
                                             .brief = true};
    struct probe *probe = memory_new(struct probe);

    probe->done = done;
    probe->owner = owner;
    probe->found.version.size = VERSION_UNKNOWN_SIZE;
    if (known && known->trusted) {
        probe->known = *known;
        probe->conditional = true;
    }
    request_start(&probe->request, origin, &kind, url);
    return &probe->request;
}

struct request *probe_reach(struct origin *origin, const char *url, probe_done_fn *done,
                            void *owner)
{
    struct request *request = probe_start(origin, url, NULL, done, owner);

    probe_of(request)->reach_only = true;
    return request;
}
