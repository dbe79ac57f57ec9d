#include "engine/upstream/answer.h"

#include "base/block.h"
#include "base/clock.h"

#include <errno.h>

static void note_reply(struct upstream_request *request)
{
    if (request->phase != UPSTREAM_SENT)
        return;
    request->try.flowing_since = clock_seconds();
    bandwidth_note_reply(&request->holder->health.bandwidth, request->try.sent_at,
                         request->upstream->moved_at, request->try.flowing_since);
    upstream_enter(request, UPSTREAM_RECEIVING);
}

static void tell_sources(const struct upstream_request *request, const struct version *version,
                         int64_t date)
{
    if (!request->direct)
        upstream_notice(request->upstream,
                        &(struct event){EVENT_SEEN, request->key, .version = version,
                                        .url = request->url, .date = date,
                                        .delay = clock_seconds() - request->try.sent_at});
}

void answer_fall_back(struct upstream_request *request)
{
    if (!upstream_is_held(request))
        return;
    upstream_for_each(source, request->upstream)
        request->failed[source->index] |=
            !upstream_is_at_server(request) || source == request->holder;
    request->fell_back = true;
    upstream_restart(request);
}

/* Under a manifest, a source that has something else is merely of no use. */
static void pass_over(struct upstream_request *request)
{
    request->failed[request->holder->index] = true;
    upstream_restart(request);
}

void answer_decline(struct upstream_request *request, const char *reason)
{
    if (!upstream_is_held(request))
        return;
    request->result = error_set(&request->error, -EPROTO, "%s", reason);
    answer_fall_back(request);
}

void answer_forgive(struct upstream_request *request)
{
    upstream_for_each(source, request->upstream)
        request->failed[source->index] = false;
    request->fell_back = false;
    request->result = 0;
}

bool answer_is_stranded(const struct upstream_request *request)
{
    const struct source *best = upstream_best_server(request->upstream, request);

    upstream_probe_health(request->upstream);
    return request->failed[best->index] || health_of(best) != HEALTH_UP;
}

/* Whether a failure is one of a copy that a source has to vouch for. Under a manifest every fetch
 * is vouched for, and a server that is away or wants a login has not thereby a wrong copy. */
static bool is_wrong_copy(const struct upstream_request *request, int result)
{
    bool elsewhere = result == -EHOSTUNREACH || (!request->holder->is_mirror &&
                                                 (result == -EKEYREJECTED || result == -EACCES));

    return result < 0 && result != -EDQUOT && request->try.vouched &&
           !(request->upstream->is_signed && elsewhere);
}

/* Whether a server's failure leaves hope of another source. A copy may lag, so a wrong one is not
 * the last word, the first time. */
static bool deserves_fall_back(const struct upstream_request *request, int result)
{
    if (is_wrong_copy(request, result))
        return request->try.brief || request->result == 0;
    return request->try.brief && result == -EHOSTUNREACH;
}

static void note_trouble(const struct upstream_request *request, int result)
{
    struct upstream *upstream = request->upstream;
    bool unanswered = result == -EHOSTUNREACH || result == -EKEYREJECTED || result == -EPROTO;

    if (unanswered && !upstream->core->config->offline) {
        error_format(&upstream->trouble, "%s: %s", request->url, request->error.text);
        upstream->trouble_key = request->key;
        upstream->trouble_at = clock_seconds();
    } else if (request->key == upstream->trouble_key && request->kind != UPSTREAM_REACH) {
        upstream->trouble.text[0] = '\0';
    }
}

static void end_try(struct upstream_request *request, int result, struct upstream_answer *answer)
{
    bool fetch = request->kind == UPSTREAM_FETCH;

    note_trouble(request, result);
    if (result == -ESTALE && request->try.vouched) {
        request->try.version = answer->version;
        request->try.differs = true;
    }
    if (result == -EHOSTUNREACH && request->try.brief)
        health_note_failure(request->holder, HEALTH_SILENT);
    if (request->try.vouched && result != -EDQUOT)
        health_shun(request->holder, result == 0               ? NULL
                                     : result == -EHOSTUNREACH ? "silent"
                                                               : "out of date");
    if (result < 0 && deserves_fall_back(request, result)) {
        request->result = result == -EHOSTUNREACH ? result : -EBADMSG;
        answer_fall_back(request);
        return;
    }
    if (result == 0 && !answer->kept)
        note_reply(request);
    else if (is_wrong_copy(request, result) && !data_plan_is_spent(request->upstream->core))
        result = -EIO;
    if (result == -ENOENT && request->kind != UPSTREAM_LIST && request->kind != UPSTREAM_LOAD)
        tell_sources(request, NULL, answer->date);
    else if (fetch ? result == -ESTALE && answer->version.size >= 0
                   : request->kind == UPSTREAM_DESCRIBE && result == 0 && !answer->folder)
        tell_sources(request, &answer->version, answer->date);
    answer->from_server = true;
    if (result == 0 && fetch && request->try.end < request->end)
        upstream_restart(request);
    else
        upstream_finish(request, result, answer);
}

void answer_end(struct upstream_request *request, int result, const struct upstream_answer *answer,
                const char *reason)
{
    struct upstream_answer copy =
        answer ? *answer : (struct upstream_answer){.version.size = VERSION_UNKNOWN_SIZE};

    if (!upstream_is_held(request))
        return;
    if (result < 0)
        error_format(&request->error, "%s", reason);
    if (upstream_is_at_server(request))
        end_try(request, result, &copy);
    else if (result < 0 && request->upstream->is_signed && !request->holder->operations->is_local)
        pass_over(request);
    else if (result == 0 && request->offset < request->end)
        upstream_restart(request);
    else
        upstream_finish(request, result, &copy);
}

void answer_version(struct upstream_request *request, const struct version *version, double age)
{
    struct upstream_answer answer = {.version = *version, .age = age};

    if (!upstream_is_held(request))
        return;
    if (request->kind == UPSTREAM_DESCRIBE) {
        answer.date = clock_wall_ms() / 1000;
        answer_end(request, 0, &answer, NULL);
    } else if (request->bound ? !version_agrees(&request->version, version)
                              : version->size != request->version.size) {
        answer_end(request, -ESTALE, &answer, "the file has changed");
    } else if (!request->bound) {
        request->version = *version;
        request->bound = true;
        request->sink->begun(request->owner, &answer, "", false);
    }
}

void answer_begin(struct upstream_request *request, const struct version *version,
                  const char *content_type, bool linear)
{
    struct upstream_answer answer = {.version = *version, .from_server = true};

    if (!upstream_is_held(request))
        return;
    note_reply(request);
    request->try.version = *version;
    if (request->bound && request->version.kind == VERSION_OF_HASHES && !request->try.vouched) {
        error_format(&request->error, "nothing vouches for the server's copy");
        upstream_finish(request, -ESTALE, &answer);
        return;
    }
    if (!request->bound) {
        request->version = *version;
        request->bound = true;
        tell_sources(request, version, 0);
    }
    if (linear) {
        request->linear = true;
        request->end = request->try.end = (uint64_t)request->version.size;
    }
    if (request->phase != UPSTREAM_ENDED)
        request->sink->begun(request->owner, &answer, content_type, linear);
}

void answer_bytes(struct upstream_request *request, uint64_t offset, const char *bytes,
                  size_t length)
{
    struct bandwidth *bandwidth = &request->holder->health.bandwidth;
    uint64_t expected = MIN(length, request->try.bytes_left);

    if (!upstream_is_held(request))
        return;
    upstream_set_passive(request, false);
    request->progress_at = clock_seconds();
    request->offset = offset + length;
    if (upstream_is_at_server(request)) {
        bandwidth_note_bytes(bandwidth, length, request->try.flowing_since, request->progress_at);
        if (expected)
            bandwidth_settle(bandwidth, expected);
        request->try.bytes_left -= expected;
        request->upstream->downloaded_bytes += length;
        request->holder->downloaded_bytes += length;
    }
    request->sink->bytes(request->owner, offset, bytes, length);
}

void answer_block(struct upstream_request *request, const char *bytes)
{
    answer_bytes(request, request->offset, bytes,
                 block_length((uint64_t)request->version.size, request->offset / BLOCK_BYTES));
    if (request->offset == request->end)
        answer_end(request, 0, NULL, NULL);
}

void answer_await(struct upstream_request *request)
{
    if (!upstream_is_held(request))
        return;
    upstream_enter(request, UPSTREAM_AWAITING);
    upstream_set_passive(request, true);
}

bool answer_is_sound(struct upstream_request *request, uint64_t block, const char *bytes)
{
    if (request->version.kind == VERSION_OF_SERVER && !request->upstream->is_signed)
        return true;
    enum opinion opinion = upstream_vouch(request, block, bytes);
    bool needs_vouching =
        request->upstream->is_signed || (upstream_is_at_server(request) && request->try.vouched);

    if (opinion == OPINION_YES || (opinion == OPINION_NONE && !needs_vouching))
        return true;
    request->offset = block * BLOCK_BYTES;
    if (opinion == OPINION_NONE) {
        upstream_restart(request);
    } else if (request->upstream->is_signed && !upstream_is_at_server(request)) {
        pass_over(request);
    } else {
        health_shun(request->holder, "wrong bytes");
        request->try.differs = upstream_is_at_server(request);
        request->result =
            error_set(&request->error, -EBADMSG, "the server's copy differs from the signed one");
        answer_fall_back(request);
    }
    return false;
}
