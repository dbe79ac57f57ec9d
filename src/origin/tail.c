#include "origin/tail.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "origin/notice.h"
#include "origin/state.h"

#include <errno.h>
#include <string.h>
#include <xxhash.h>

enum { STILL_WRITTEN_SECONDS = 30 };

/* From a server that ignores ranges, the tail costs the whole file. */
#define LONGEST_BODY (16 * MIB)

struct tail_request {
    struct request request;
    probe_done_fn *done;
    void *owner;
    struct probe_result found;
    uint64_t position;
    struct tail tail;
};

bool tail_is_worth_asking(int64_t old_size, const struct version *seen, int64_t date)
{
    return seen->size > old_size && !seen->tail &&
           (!seen->modified || seen->modified > date - STILL_WRITTEN_SECONDS);
}

void tail_collect(struct tail *tail, uint64_t size, uint64_t offset, const char *bytes,
                  size_t length)
{
    uint64_t start = excess(size, TAIL_BYTES), from = MAX(start, offset),
             to = MIN(size, offset + length);

    if (from < to)
        memcpy(tail->bytes + (from - start), bytes + (from - offset), (size_t)(to - from));
}

uint64_t tail_hash(const struct tail *tail, uint64_t size)
{
    return XXH3_64bits(tail->bytes, (size_t)MIN(size, TAIL_BYTES)) | 1;
}

static struct tail_request *tail_of(struct request *request)
{
    return container_of(request, struct tail_request, request);
}

static void prepare(struct request *request, struct call *call)
{
    (void)request;
    call_add_header(call, "Range: bytes=-%d", TAIL_BYTES);
}

static int head(struct request *request, const struct reply *reply)
{
    struct tail_request *asked = tail_of(request);
    int64_t size = reply->version.size;

    if (reply->status != 200 && reply->status != 206)
        return reply_refusal(reply, &request->error);
    if (notice_stands_in(request, reply, request->origin->gave_validator ? INT64_MAX : 0, false))
        return notice_refuse(&request->error);
    asked->found = (struct probe_result){.version = reply->version, .date = reply->date};
    asked->position = reply->range_valid ? (uint64_t)reply->range.first : 0;
    if (size <= 0 || asked->position > excess((uint64_t)size, TAIL_BYTES) ||
        (uint64_t)size - asked->position > LONGEST_BODY)
        return error_set(&request->error, -EPROTO, "the server does not send the file's end");
    return VERDICT_GO_ON;
}

static int body(struct request *request, const char *bytes, size_t length)
{
    struct tail_request *asked = tail_of(request);
    struct version *version = &asked->found.version;
    uint64_t size = (uint64_t)version->size;

    tail_collect(&asked->tail, size, asked->position, bytes, length);
    asked->position += length;
    if (asked->position < size)
        return VERDICT_GO_ON;
    struct file_memo *memo = file_memo_of(&request->origin->memos, request->url);

    version->tail = tail_hash(&asked->tail, size);
    memo->ending =
        (struct ending){version->size, version->modified, version->tail, clock_seconds()};
    return VERDICT_DONE;
}

static int end(struct request *request)
{
    return error_set(&request->error, -EPROTO, "the body was cut short");
}

static void report(struct request *request, int result)
{
    struct tail_request *asked = tail_of(request);

    asked->done(asked->owner, result, &asked->found, &request->error);
}

static void destroy(struct request *request)
{
    free(tail_of(request));
}

struct request *tail_start(struct origin *origin, const char *url, probe_done_fn *done, void *owner)
{
    static const struct request_kind kind = {.prepare = prepare,
                                             .head = head,
                                             .body = body,
                                             .end = end,
                                             .done = report,
                                             .destroy = destroy,
                                             .brief = true};
    struct tail_request *asked = memory_new(struct tail_request);

    asked->done = done;
    asked->owner = owner;
    asked->request.fresh = true;
    request_start(&asked->request, origin, &kind, url);
    return &asked->request;
}
