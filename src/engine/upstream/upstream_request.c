#include "engine/upstream/upstream_request.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "engine/upstream/upstream.h"

#include <assert.h>
#include <string.h>

#define PHASE(name) (1U << UPSTREAM_##name)

static const unsigned NEXT_PHASES[] = {
    [UPSTREAM_QUEUED] = PHASE(QUEUED) | PHASE(OFFERED) | PHASE(SENT) | PHASE(ENDED),
    [UPSTREAM_OFFERED] =
        PHASE(QUEUED) | PHASE(OFFERED) | PHASE(AWAITING) | PHASE(SENT) | PHASE(ENDED),
    [UPSTREAM_AWAITING] = PHASE(QUEUED) | PHASE(ENDED),
    [UPSTREAM_SENT] = PHASE(QUEUED) | PHASE(RECEIVING) | PHASE(ENDED),
    [UPSTREAM_RECEIVING] = PHASE(QUEUED) | PHASE(ENDED),
    [UPSTREAM_ENDED] = 0,
};

static void steer(struct upstream_request *request)
{
    const struct source *holder = request->holder;

    if (holder->operations->steer)
        holder->operations->steer(holder->state, request);
}

static void enqueue(struct upstream_request *request, struct list *queue)
{
    list_remove(&request->queue_link);
    list_append(queue, &request->queue_link);
    deferred_soon(&request->upstream->dispatch);
}

void upstream_enter(struct upstream_request *request, enum upstream_phase phase)
{
    bool was_held = upstream_is_held(request);

    assert(NEXT_PHASES[request->phase] >> phase & 1);
    request->phase = phase;
    if (upstream_is_held(request)) {
        assert(request->holder->operations->is_server == upstream_is_at_server(request));
        assert(!upstream_is_at_server(request) || !request->passive);
        assert(request->kind != UPSTREAM_FETCH || request->offset < request->end);
        return;
    }
    if (request->try.bytes_left)
        bandwidth_settle(&request->holder->health.bandwidth, request->try.bytes_left);
    request->try.bytes_left = 0;
    if (was_held)
        steer(request);
    enqueue(request,
            phase == UPSTREAM_QUEUED ? &request->upstream->queued : &request->upstream->ended);
}

const char *upstream_path_of(const struct upstream *upstream, const char *url)
{
    const char *mounted = upstream->core->config->address.url;

    return url + strlen(mounted) - url_is_folder(mounted);
}

struct upstream_request *upstream_ask(struct upstream *upstream, const char *url,
                                      const struct upstream_request *pattern,
                                      upstream_done_fn *done, void *owner)
{
    struct upstream_request *request =
        memory_zeroed(1, sizeof(*request) + upstream->count * sizeof(bool));

    memcpy(request, pattern, offsetof(struct upstream_request, upstream));
    request->upstream = upstream;
    request->done = done;
    request->owner = owner;
    request->url = text_copy(url);
    request->path = upstream_path_of(upstream, request->url);
    request->key = names_key(upstream->core, url);
    request->since = pattern->kind == UPSTREAM_FETCH ? 0 : upstream->core->freshness.demanded_since;
    request->progress_at = clock_seconds();
    list_append(&upstream->requests, &request->link);
    upstream_enter(request, UPSTREAM_QUEUED);
    return request;
}

void upstream_hurry(struct upstream_request *request)
{
    request->hurried = true;
    if (upstream_is_held(request))
        steer(request);
}

void upstream_pause(struct upstream_request *request, bool pause)
{
    if (request->paused == pause)
        return;
    request->paused = pause;
    if (upstream_is_held(request))
        steer(request);
    else if (request->phase == UPSTREAM_QUEUED && !pause)
        enqueue(request, &request->upstream->queued);
}

void upstream_set_passive(struct upstream_request *request, bool passive)
{
    if (request->passive == passive)
        return;
    request->passive = passive;
    request->upstream->passive_count += passive ? 1U : -1U;
    if (request->kind == UPSTREAM_FETCH && request->phase != UPSTREAM_ENDED)
        request->sink->passive(request->owner, passive);
}

void upstream_cancel(struct upstream_request *request)
{
    if (request->phase == UPSTREAM_ENDED)
        return;
    upstream_enter(request, UPSTREAM_ENDED);
    upstream_set_passive(request, false);
    list_remove(&request->link);
}

void upstream_finish(struct upstream_request *request, int result,
                     const struct upstream_answer *answer)
{
    struct upstream_answer copy =
        answer ? *answer : (struct upstream_answer){.version.size = VERSION_UNKNOWN_SIZE};

    if (request->phase == UPSTREAM_ENDED)
        return;
    upstream_cancel(request);
    /* The owner of a fetch, a load or a direct request knows better whether its failure matters. */
    if (result < 0 && request->kind != UPSTREAM_FETCH && request->kind != UPSTREAM_LOAD &&
        !request->direct && !request->upstream->core->config->offline)
        log_warning("%s: %s", request->url, request->error.text);
    copy.server =
        request->holder && request->holder->operations->is_server ? request->holder : NULL;
    copy.cause = request->error.text;
    request->done(request->owner, result, &copy);
}

void upstream_restart(struct upstream_request *request)
{
    if (request->phase == UPSTREAM_ENDED)
        return;
    request->offset -= request->offset % BLOCK_BYTES;
    request->step = 0;
    request->limit = 0;
    upstream_enter(request, UPSTREAM_QUEUED);
}
