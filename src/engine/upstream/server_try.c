/* A request's time with the origin. While sources could stand in, a first try gets little time. */
#include "base/clock.h"
#include "base/log.h"
#include "base/numbers.h"
#include "engine/state.h"

#include <errno.h>
#include <math.h>

static void end_try(struct upstream_request *request)
{
    bandwidth_settle(&request->engine->dispatcher.origin_bandwidth, request->try_left,
                     clock_seconds());
    request->try_left = 0;
    request->http = NULL;
}

void server_try_cancel(struct upstream_request *request)
{
    if (!request->http)
        return;
    request_cancel(request->http);
    end_try(request);
}

static void note_answer(struct upstream_request *request)
{
    if (request->asked_at > 0)
        bandwidth_note_delay(&request->engine->dispatcher.origin_bandwidth,
                             clock_seconds() - request->asked_at);
    request->asked_at = 0;
    request->age = 0;
}

static void tell_of(const struct upstream_request *request, const struct version *version,
                    int64_t date)
{
    dispatcher_notice(request->engine,
                      &(struct event){EVENT_SEEN, request->key, .version = version,
                                      .url = request->url, .date = date,
                                      .delay = clock_seconds() - request->try_began_at});
}

/* Returns true if the failure is not the last word, and the request has started over. */
static bool end_or_fall_back(struct upstream_request *request, int result,
                             const struct error *error)
{
    struct engine *engine = request->engine;

    end_try(request);
    request->error = *error;
    if (result == 0 || !engine->dispatcher.count)
        return false;
    if (result == -EHOSTUNREACH && request->impatient)
        source_note_origin_silent(engine);
    /* Where a source has the hashes, the origin is only a mirror, and may lag. */
    if (!request->vouched && (result != -EHOSTUNREACH || !request->impatient))
        return false;
    if (request->result < 0 && !request->impatient)
        return false;
    request->result = result == -EHOSTUNREACH ? result : -EBADMSG;
    upstream_fall_back(request);
    return true;
}

static bool is_familiar(void *owner, const struct listing *listing)
{
    const struct upstream_request *request = owner;

    return request->familiar(request->owner, listing);
}

static void on_listed(void *owner, int result, struct listing *listing, const struct error *error)
{
    struct upstream_request *request = owner;

    if (end_or_fall_back(request, result, error))
        return;
    if (result == 0)
        note_answer(request);
    upstream_finish(request, result, listing);
}

static void on_described(void *owner, int result, const struct probe_result *found,
                         const struct error *error)
{
    struct upstream_request *request = owner;
    struct probe_result copy = *found;

    if (end_or_fall_back(request, result, error))
        return;
    if (result == 0)
        note_answer(request);
    if (result == -ENOENT || (result == 0 && !found->folder))
        tell_of(request, result == 0 ? &found->version : NULL, found->date);
    upstream_finish(request, result, &copy);
}

static void on_begun(void *owner, const struct version *version, const char *content_type,
                     bool linear)
{
    struct upstream_request *request = owner;

    note_answer(request);
    request->mirrored = *version;
    if (request->bound && request->version.kind == VERSION_OF_HASHES && !request->vouched) {
        struct version seen = *version;

        upstream_finish(
            request, error_set(&request->error, -ESTALE, "nothing vouches for the server's copy"),
            &seen);
        return;
    }
    if (!request->bound) {
        request->version = *version;
        request->bound = true;
        tell_of(request, version, 0);
    }
    if (linear) {
        request->linear = true;
        request->end = request->try_end = (uint64_t)request->version.size;
    }
    if (!request->ended)
        request->sink->download.begun(request->owner, version, content_type, linear);
}

static void on_bytes(void *owner, uint64_t offset, const char *bytes, size_t length)
{
    struct upstream_request *request = owner;
    struct bandwidth *bandwidth = &request->engine->dispatcher.origin_bandwidth;
    uint64_t expected = MIN(length, request->try_left);

    request->progress_at = clock_seconds();
    bandwidth_note_bytes(bandwidth, length, request->progress_at);
    if (expected)
        bandwidth_settle(bandwidth, expected, request->progress_at);
    request->try_left -= expected;
    request->offset = offset + length;
    request->engine->counters.downloaded_bytes += length;
    request->sink->download.bytes(request->owner, offset, bytes, length);
}

static void on_done(void *owner, int result, const struct version *seen, const struct error *error)
{
    struct upstream_request *request = owner;
    struct version copy = *seen;

    if (request->vouched && result == -ESTALE) {
        request->mirrored = copy;
        request->mirror_differs = true;
    }
    if (end_or_fall_back(request, result, error))
        return;
    if (request->vouched && result < 0)
        result = -EIO;
    if (result == -ENOENT || (result == -ESTALE && seen->size >= 0))
        tell_of(request, result == -ESTALE ? seen : NULL, 0);
    if (result == 0 && request->try_end < request->end)
        upstream_restart(request);
    else
        upstream_finish(request, result, &copy);
}

static struct request *start_download(struct upstream_request *request, uint64_t end)
{
    static const struct download_sink sink = {on_begun, on_bytes, on_done};
    struct dispatcher *dispatcher = &request->engine->dispatcher;

    request->vouched = request->bound && request->version.kind != VERSION_OF_SERVER &&
                       dispatcher_vouch(request, 0, NULL) == OPINION_YES;
    request->try_end = MIN(end, request->end);
    request->try_left = request->try_end - request->offset;
    bandwidth_expect(&dispatcher->origin_bandwidth, request->try_left, request->asked_at);
    return download_start(request->engine->origin,
                          &(struct download_order){request->url, request->version,
                                                   request->bound && !request->vouched,
                                                   request->offset, request->try_end},
                          &sink, request);
}

void server_try_start(struct upstream_request *request, uint64_t end)
{
    struct engine *engine = request->engine;

    request->supplier = SUPPLIER_ORIGIN;
    request->asked_at = request->try_began_at = clock_seconds();
    request->was_patient |= !request->impatient;
    if (request->kind == UPSTREAM_LIST)
        request->http = list_start(engine->origin, request->url, &engine->tree.webdav,
                                   request->familiar ? is_familiar : NULL, on_listed, request);
    else if (request->kind == UPSTREAM_DESCRIBE)
        request->http =
            probe_start(engine->origin, request->url, request->bound ? &request->version : NULL,
                        on_described, request);
    else
        request->http = start_download(request, end);

    if (request->impatient)
        request_expect_server(request->http);
    if (request->hurried)
        request_hurry(request->http);
    request_pause(request->http, request->paused);
}

void server_try_watch(struct upstream_request *request, double now)
{
    struct engine *engine = request->engine;

    if (request->paused)
        request->try_began_at = now;
    double heard_at =
        fmax(fmax(request->try_began_at, request->progress_at), origin_progress_at(engine->origin));

    if (!request->http || !request->impatient || now < heard_at + source_origin_patience(engine))
        return;
    source_note_origin_silent(engine);
    request->result = error_set(&request->error, -EHOSTUNREACH, "the server does not answer");
    upstream_fall_back(request);
}
