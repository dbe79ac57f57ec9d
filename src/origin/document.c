#include "origin/document.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "origin/notice.h"

#include <errno.h>
#include <inttypes.h>

struct document {
    struct request request;
    struct document_order order; /* without its pointers */
    document_done_fn *done;
    void *owner;
    struct version known, version;
    bool unchanged;
    struct buffer bytes;
    uint64_t position, furthest;
};

static struct document *document_of(struct request *request)
{
    return container_of(request, struct document, request);
}

static void prepare(struct request *request, struct call *call)
{
    const struct document *document = document_of(request);
    const struct document_order *order = &document->order;

    if (order->length)
        call_add_header(call, "Range: bytes=%" PRIu64 "-%" PRIu64, order->offset,
                        order->offset + order->length - 1);
    else
        call->decode = "identity";
    if (document->known.trusted)
        call_add_condition(call, &document->known);
}

static int refuse_size(struct document *document)
{
    return error_set(&document->request.error, -EFBIG, "over %" PRIu64 " MiB",
                     document->order.most / MIB);
}

static int head(struct request *request, const struct reply *reply)
{
    struct document *document = document_of(request);

    buffer_clear(&document->bytes);
    document->unchanged = reply->status == 304 && document->known.trusted;
    if (document->unchanged)
        return VERDICT_DONE;
    if (reply->status != 200 && reply->status != 206)
        return reply_refusal(reply, &request->error);
    if (notice_stands_in(request, reply, 0, false))
        return notice_refuse(&request->error);
    document->version = reply->version;
    document->position = reply->range_valid ? (uint64_t)reply->range.first : 0;
    if (document->position > document->order.offset)
        return error_set(&request->error, -EPROTO,
                         "the server sent another range than was asked for");
    return !document->order.length && reply->length > (int64_t)document->order.most
               ? refuse_size(document)
               : VERDICT_GO_ON;
}

static int body(struct request *request, const char *bytes, size_t length)
{
    struct document *document = document_of(request);
    const struct document_order *order = &document->order;
    uint64_t skipped = MIN(length, excess(order->offset, document->position));
    uint64_t room = (order->length ? order->length : order->most) - document->bytes.length;

    document->position += length;
    request_progress_to(request, document->position, &document->furthest);
    if (!order->length && length > room)
        return refuse_size(document);
    buffer_append(&document->bytes, bytes + skipped, (size_t)MIN(length - skipped, room));
    return order->length && document->bytes.length == order->length ? VERDICT_DONE : VERDICT_GO_ON;
}

static int end(struct request *request)
{
    return document_of(request)->order.length
               ? error_set(&request->error, -EPROTO, "the file is too short")
               : VERDICT_DONE;
}

static void report(struct request *request, int result)
{
    struct document *document = document_of(request);

    document->done(document->owner, result, document->unchanged ? NULL : &document->bytes,
                   &document->version, &request->error);
}

static void destroy(struct request *request)
{
    buffer_clear(&document_of(request)->bytes);
    free(document_of(request));
}

struct request *document_start(struct origin *origin, const struct document_order *order,
                               document_done_fn *done, void *owner)
{
    static const struct request_kind kind = {.prepare = prepare,
                                             .head = head,
                                             .body = body,
                                             .end = end,
                                             .done = report,
                                             .destroy = destroy,
                                             .brief = true};
    struct document *document = memory_new(struct document);

    document->order =
        (struct document_order){NULL, order->offset, order->length, order->most, NULL};
    document->done = done;
    document->owner = owner;
    if (order->known)
        document->known = *order->known;
    request_start(&document->request, origin, &kind, order->url);
    return &document->request;
}
