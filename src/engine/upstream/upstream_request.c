#include "engine/upstream/upstream_request.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "engine/state.h"

#include <errno.h>
#include <math.h>

static struct upstream_request *place(struct engine *engine, const char *url,
                                      const struct upstream_request *pattern)
{
    struct upstream_request *request = memory_new(struct upstream_request);

    *request = *pattern;
    request->engine = engine;
    request->url = text_copy(url);
    request->progress_at = clock_seconds();
    list_append(&engine->dispatcher.requests, &request->link);
    if (engine->dispatcher.count) {
        request->key = source_key(engine, url);
        upstream_restart(request);
    } else {
        server_try_start(request, request->end);
    }
    return request;
}

struct upstream_request *upstream_list(struct engine *engine, const char *url, double cached_age,
                                       list_familiar_fn *familiar, list_done_fn *done, void *owner)
{
    return place(engine, url,
                 &(struct upstream_request){.kind = UPSTREAM_LIST,
                                            .cached_age = cached_age,
                                            .familiar = familiar,
                                            .listed = done,
                                            .owner = owner});
}

struct upstream_request *upstream_describe(struct engine *engine, const char *url,
                                           const struct version *known, double cached_age,
                                           probe_done_fn *done, void *owner)
{
    return place(engine, url,
                 &(struct upstream_request){.kind = UPSTREAM_DESCRIBE,
                                            .version = known ? *known : (struct version){0},
                                            .bound = known != NULL,
                                            .cached_age = cached_age,
                                            .described = done,
                                            .owner = owner});
}

struct upstream_request *upstream_fetch(struct engine *engine,
                                        const struct download_order *download, bool linear,
                                        const struct upstream_sink *sink, void *owner)
{
    return place(engine, download->url,
                 &(struct upstream_request){.kind = UPSTREAM_FETCH,
                                            .version = download->version,
                                            .bound = download->bound,
                                            .cached_age = INFINITY,
                                            .offset = download->offset,
                                            .end = download->end,
                                            .linear = linear,
                                            .sink = sink,
                                            .owner = owner});
}

void upstream_hurry(struct upstream_request *request)
{
    request->hurried = true;
    if (request->http)
        request_hurry(request->http);
}

void upstream_pause(struct upstream_request *request, bool pause)
{
    /* A source is not stopped in the middle, but the request does not start over until it flows. */
    if (request->paused && !pause && request->due)
        dispatcher_pump_soon(request->engine);
    request->paused = pause;
    if (request->http)
        request_pause(request->http, pause);
}

static void set_waiting(struct upstream_request *request, bool waiting)
{
    struct dispatcher *dispatcher = &request->engine->dispatcher;

    if (request->waiting == waiting)
        return;
    request->waiting = waiting;
    dispatcher->waiting_requests =
        waiting ? dispatcher->waiting_requests + 1 : dispatcher->waiting_requests - 1;
    if (request->kind == UPSTREAM_FETCH && !request->ended)
        request->sink->waiting(request->owner, waiting);
}

void upstream_cancel(struct upstream_request *request)
{
    if (request->ended)
        return;
    request->ended = true;
    server_try_cancel(request);
    set_waiting(request, false);
    list_remove(&request->link);
    list_append(&request->engine->dispatcher.ended, &request->link);
    dispatcher_pump_soon(request->engine);
}

void upstream_finish(struct upstream_request *request, int result, void *answer)
{
    struct probe_result nothing = {.version.size = VERSION_UNKNOWN_SIZE};

    if (request->ended)
        return;
    upstream_cancel(request);
    if (request->kind == UPSTREAM_LIST)
        request->listed(request->owner, result, answer, &request->error);
    else if (request->kind == UPSTREAM_DESCRIBE)
        request->described(request->owner, result, answer ? answer : &nothing, &request->error);
    else
        request->sink->download.done(request->owner, result, answer ? answer : &nothing.version,
                                     &request->error);
}

void upstream_fail(struct upstream_request *request, int result, const char *reason)
{
    if (!request->ended)
        upstream_finish(request, error_set(&request->error, result, "%s", reason), NULL);
}

/* Whether an origin that has failed once, or is silent, is worth its whole timeout. */
static bool origin_deserves_patience(struct upstream_request *request)
{
    double timeout = request->engine->config->timeout;

    if (request->cached_age < INFINITY || (request->result < 0 && request->result != -EHOSTUNREACH))
        return false;
    return !request->was_patient || clock_seconds() < request->progress_at + timeout / 2;
}

static void ask_origin(struct upstream_request *request)
{
    struct engine *engine = request->engine;

    if (request->ended || request->due)
        return;
    set_waiting(request, false);
    request->impatient = !request->origin_failed && source_origin_is_usable(engine);
    if (request->impatient || engine->config->offline || origin_deserves_patience(request))
        server_try_start(request, request->limit ? request->limit : request->end);
    else if (request->result < 0)
        upstream_finish(request, request->result, NULL);
    else
        upstream_fail(request, -EHOSTUNREACH, "the server does not answer");
}

void upstream_advance(struct upstream_request *request)
{
    const struct dispatcher *dispatcher = &request->engine->dispatcher;
    unsigned step = request->step++;

    if (step >= 2 * dispatcher->count) {
        ask_origin(request);
        return;
    }
    const struct source *source = &dispatcher->sources[step % dispatcher->count];

    request->supplier = source->operations->supplier;
    source->operations->take(source->state, request,
                             step < dispatcher->count ? ROUND_FIRST : ROUND_SECOND);
}

void upstream_pass(struct upstream_request *request)
{
    if (!request->ended && !request->due)
        upstream_advance(request);
}

void upstream_pass_until(struct upstream_request *request, uint64_t end)
{
    request->limit = end;
    upstream_pass(request);
}

void upstream_restart(struct upstream_request *request)
{
    if (request->ended)
        return;
    server_try_cancel(request);
    request->offset -= request->offset % BLOCK_BYTES;
    request->step = 0;
    request->limit = 0;
    request->due = true;
    dispatcher_pump_soon(request->engine);
}

void upstream_fall_back(struct upstream_request *request)
{
    request->origin_failed = true;
    upstream_restart(request);
}

void upstream_wait(struct upstream_request *request)
{
    if (!request->ended && !request->due)
        set_waiting(request, true);
}

bool upstream_accepts(struct upstream_request *request, uint64_t block, const char *bytes)
{
    if (request->version.kind == VERSION_OF_SERVER || request->supplier == SUPPLIER_BROADCAST)
        return true;
    enum opinion opinion = dispatcher_vouch(request, block, bytes);

    if (opinion == OPINION_YES || (opinion == OPINION_NONE && !(request->http && request->vouched)))
        return true;
    request->offset = block * BLOCK_BYTES;
    if (opinion == OPINION_NONE) {
        upstream_restart(request);
    } else {
        request->mirror_differs = request->http != NULL;
        request->result =
            error_set(&request->error, -EBADMSG, "the server's copy differs from the broadcast");
        upstream_fall_back(request);
    }
    return false;
}

void upstream_answer_listing(struct upstream_request *request, struct listing *listing, double age)
{
    request->age = age;
    if (!request->due)
        upstream_finish(request, 0, listing);
}

void upstream_answer_version(struct upstream_request *request, const struct version *version,
                             double age)
{
    struct probe_result found = {.version = *version, .date = clock_wall_ms() / 1000};

    if (request->ended || request->due)
        return;
    request->age = age;
    if (request->kind == UPSTREAM_DESCRIBE) {
        upstream_finish(request, 0, &found);
    } else if (request->bound ? !version_agrees(&request->version, version)
                              : version->size != request->version.size) {
        upstream_finish(request, error_set(&request->error, -ESTALE, "the file has changed"),
                        &found.version);
    } else if (!request->bound) {
        request->version = *version;
        request->bound = true;
        request->sink->download.begun(request->owner, version, "", false);
    }
}

void upstream_answer_block(struct upstream_request *request, const char *bytes)
{
    if (request->ended || request->due)
        return;
    uint64_t offset = request->offset;
    size_t length = block_length((uint64_t)request->version.size, offset / BLOCK_BYTES);

    set_waiting(request, false);
    request->offset += length;
    request->progress_at = clock_seconds();
    request->sink->download.bytes(request->owner, offset, bytes, length);
    if (request->offset == request->end)
        upstream_finish(request, 0, NULL);
}
