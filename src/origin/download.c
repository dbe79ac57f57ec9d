#include "origin/download.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "origin/notice.h"
#include "origin/redirect.h"
#include "origin/state.h"
#include "origin/tail.h"

#include <errno.h>
#include <inttypes.h>

/* Less is no progress: a server that cuts every reply after a few bytes runs into the deadline. */
enum { PROGRESS_BYTES = 8 * 1024 };

/* A file up to this size is cheaper to take whole than to ask for again. */
enum { SMALL_FILE_BYTES = 512 * 1024 };

/* A tail is for the open that follows it at once. A later one should get the newest version. */
static const double TAIL_SECONDS = 10;

struct download {
    struct request request;
    const struct download_sink *sink;
    void *owner;
    struct version version, seen;
    bool bound, checked;
    uint64_t offset, end; /* what the sink still lacks */
    uint64_t furthest;    /* the offset at the last progress; a retry must pass it */
    bool linear;
    bool plain;  /* send no Range */
    bool waited; /* for the file to settle */
    bool decode; /* the server compresses, asked or not */
    bool left_http2;
    bool insists;   /* on a range, even for the whole file */
    bool unmatched; /* a bucket has another version, which is asked for to learn what it is */
    /* A larger file must be seen to have the version's tail before any of its bytes are passed on.
     */
    enum { GROWTH_UNPROVEN, GROWTH_PROVING, GROWTH_PROVEN } growth;
    int64_t date; /* of the last reply */

    /* The reply under way. */
    bool ranged, conditional;
    uint64_t asked_end; /* before `end` if the allowance has no room for all of it */
    struct tail *tail;  /* if the file has grown past the version: what it has at that one's end */
    bool notice;        /* if it is not the version ordered, it is no version at all */
    uint64_t position, reply_end; /* in the file */
    /* Its headers gave no length, so the file's last byte is kept back until the body is seen
     * to end there. Otherwise a file that has grown would read as whole. */
    bool open_ended;
    char last_byte;
    uint64_t ended_short_at; /* plus one; 0 if no open-ended reply has */
};

static struct download *download_of(struct request *request)
{
    return container_of(request, struct download, request);
}

static struct file_memo *memo_of(const struct download *download)
{
    return file_memo_of(&download->request.origin->memos, download->request.url);
}

static uint64_t file_size(const struct download *download)
{
    return (uint64_t)download->version.size;
}

static int changed(struct download *download)
{
    if (download->notice)
        return notice_refuse(&download->request.error);
    return error_set(&download->request.error, -ESTALE, "the file has changed on the server");
}

static int changed_size(struct download *download)
{
    download->seen.size = VERSION_UNKNOWN_SIZE;
    return changed(download);
}

/* Whether no range can be asked for. */
static bool is_plain(const struct download *download)
{
    return download->plain || (download->bound && !download->version.trusted);
}

static struct demand demand(const struct request *request)
{
    const struct download *download = container_of(request, const struct download, request);
    uint64_t lacking = download->end - download->offset;

    if (is_plain(download) || request->origin->ignores_ranges)
        return (struct demand){file_size(download), file_size(download)};
    return (struct demand){MIN(lacking, BLOCK_BYTES), lacking};
}

static void prepare(struct request *request, struct call *call)
{
    struct download *download = download_of(request);

    if (download->growth == GROWTH_PROVING) {
        call_add_header(call, "Range: bytes=%" PRIu64 "-%" PRIu64,
                        excess(file_size(download), TAIL_BYTES), file_size(download) - 1);
        return;
    }
    download->plain = is_plain(download);
    download->asked_end = MIN(download->end, download->offset + call->most_bytes);
    download->ranged = !download->plain && (download->insists || download->offset > 0 ||
                                            download->asked_end < file_size(download));
    if (download->ranged)
        call_add_header(call, "Range: bytes=%" PRIu64 "-%" PRIu64, download->offset,
                        download->asked_end - 1);
    download->conditional = request->origin->config.bucket->root && download->bound &&
                            !download->checked && !download->unmatched &&
                            download->version.trusted &&
                            version_has_strong_etag(&download->version);
    if (download->conditional)
        call_add_header(call, "If-Match: %s", download->version.etag);
    if (download->decode)
        call->decode = "identity";
}

/* Finds where in the file the body lies. */
static int place_body(struct download *download, const struct reply *reply)
{
    const struct content_range *range = &reply->range;
    struct error *error = &download->request.error;

    download->position = 0;
    download->reply_end = file_size(download);
    download->open_ended = reply->version.size == VERSION_UNKNOWN_SIZE && reply->status == 200;
    if (reply->status == 200 && !reply->has_range)
        return 0;
    if (!reply->range_valid)
        return error_set(error, -EPROTO, "HTTP %ld with a missing or malformed Content-Range",
                         reply->status);
    if (reply->compressed)
        return reply->status == 200 ? 0 : error_set(error, -EPROTO, "a range of compressed bytes");

    if (!download->bound && range->total == VERSION_UNKNOWN_SIZE)
        return error_set(error, -EPROTO, "a range of a file of unknown size");

    uint64_t asked = download->ranged ? download->offset : 0;
    download->position = (uint64_t)range->first;
    download->reply_end = (uint64_t)range->last + 1;
    if (download->position > asked || download->reply_end <= asked ||
        (!download->ranged && range->total >= 0 && range->last + 1 < range->total &&
         download->plain))
        return error_set(error, -EPROTO, "the server sent another range than was asked for");
    if (reply->length >= 0 && reply->length != range->last + 1 - range->first)
        return error_set(error, -EPROTO, "Content-Length contradicts Content-Range");
    if (reply->status == 200 && (range->first != 0 || range->last + 1 != range->total))
        return error_set(error, -EPROTO, "HTTP 200 with a part of the file");
    return 0;
}

/* Whether only a request with no range can show what the file is. */
static bool is_doubtful(const struct download *download, const struct reply *reply)
{
    /* With the wrong length, or none, this may be the range under the wrong status. */
    if (reply->status == 200)
        return reply->version.size != download->version.size ||
               (reply->range_valid &&
                reply->range.last - reply->range.first + 1 < reply->range.total);
    return !download->bound && reply->range_valid && reply->version.size == VERSION_UNKNOWN_SIZE;
}

/* Whether later replies would have to match validators that may still hide a change. */
static bool is_premature(const struct download *download, const struct reply *reply)
{
    return !download->bound && reply->unsettled && download->asked_end < file_size(download);
}

/* Whether to look again in a second, which also shows a file that is still being written. A
 * bucket's objects appear whole. */
static bool is_too_new(const struct download *download, const struct reply *reply)
{
    return !download->bound && !download->waited && !download->tail &&
           !download->request.origin->config.bucket->root &&
           download->asked_end < file_size(download) &&
           reply->version.size == download->version.size &&
           (reply->unsettled ||
            (!reply->version.tail && llabs(reply->date - reply->version.modified) <= 1));
}

static bool is_unexpected_page(const struct download *download, const struct reply *reply)
{
    if (reply->status != 200 ||
        (download->checked && reply->version.size == download->version.size))
        return false;
    /* Not every login page says that it is HTML, but few have a validator. */
    if (!reply_is_html(reply))
        return !reply_has_validator(reply) &&
               (download->bound ? download->version.trusted
                                : reply->version.size != VERSION_UNKNOWN_SIZE &&
                                      reply->version.size != download->version.size);
    if (download->bound)
        return !download->version.trusted || !version_agrees(&download->version, &reply->version);
    return reply->version.size != download->version.size || !url_names_page(download->request.url);
}

static int check_version(struct download *download, const struct reply *reply)
{
    int64_t size = download->version.size;

    download->seen = reply->version;
    if (reply->version.size != VERSION_UNKNOWN_SIZE && reply->version.size != size)
        return changed(download);
    if (download->reply_end > (uint64_t)size)
        return changed_size(download);
    if (download->bound && download->version.trusted &&
        !version_agrees(&download->version, &reply->version))
        return changed(download);
    /* The bytes of an untrusted version are compared instead, so its validators may move. */
    if (download->bound)
        return 0;
    download->version = reply->version;
    download->version.size = size;
    download->version.trusted &= !is_premature(download, reply);
    download->bound = true;
    /* A tail serves one open. The next must see how far the file has grown. */
    memo_of(download)->ending = (struct ending){0};
    return 0;
}

/* A reply that brings the whole file is paused while nobody wants more. That stops an HTTP/1.1
 * server, but libcurl lets an HTTP/2 one go on for 32 MiB, past `metered` and `max_rate`. This
 * sets the protocol for all later requests, and returns whether this one must be made again. */
static bool choose_protocol(struct download *download, bool linear)
{
    struct request *request = &download->request;

    if (file_size(download) <= SMALL_FILE_BYTES || !(linear || download->ranged))
        return false;
    request->origin->avoids_http2 = linear;
    if (!linear || download->left_http2 || !attempt_was_multiplexed(request->attempt))
        return false;
    download->left_http2 = true;
    return true;
}

/* A reply from a file that has grown stands for the version ordered, if that has a tail to prove it
 * by. Its validators are the larger file's, so the bytes are compared. */
static void allow_for_growth(struct download *download, struct reply *reply)
{
    const struct ending *ending = &memo_of(download)->ending;
    bool adopts = !download->bound && ending->size == download->version.size &&
                  clock_seconds() < ending->asked_at + TAIL_SECONDS;

    free(download->tail);
    download->tail = NULL;
    reply->version.tail = adopts ? ending->tail : download->version.tail;
    if (!reply->version.tail || reply->version.size <= download->version.size)
        return;
    download->tail = memory_new(struct tail);
    reply->version.size = download->version.size;
    reply->version.trusted = reply->unsettled = false;
    if (adopts)
        reply->version.modified = ending->modified;
}

/* Amends a reply by what is known of the file. */
static struct reply interpret(struct download *download, const struct reply *sent)
{
    struct reply reply = *sent;

    reply_take_as_stored(&reply, download->version.size);
    if (download->checked) {
        reply.version = (struct version){reply.version.size, .trusted = true};
        reply.unsettled = false;
        return reply;
    }
    allow_for_growth(download, &reply);
    reply.version.trusted &= !memo_of(download)->keeps_moving;
    return reply;
}

/* Asks again if the reply is encoded, and returns whether it does. An archive that is labelled with
 * its own compression has the length that was listed, but so may a file that is compressed on the
 * way. Only the first can be had in ranges. */
static bool asks_again_to_decode(struct download *download, const struct reply *reply)
{
    if (!reply->compressed || download->decode)
        return false;
    if (!download->ranged && !download->plain && reply->length == download->version.size)
        download->insists = true;
    else
        download->decode = download->plain = true;
    return true;
}

/* Whether the version must be had in one reply, from the first byte. */
static bool needs_one_reply(const struct download *download, const struct reply *reply)
{
    return is_doubtful(download, reply) ||
           (!download->bound &&
            (download->tail || (!download->checked && memo_of(download)->keeps_moving)));
}

/* The reply is not of the version ordered. Returns VERDICT_AGAIN if another try may be. */
static int note_disagreement(struct download *download, const struct reply *reply, int result)
{
    struct request *request = &download->request;
    struct file_memo *memo = memo_of(download);

    if (reply->proxied && !request->fresh) {
        request->fresh = true;
        return VERDICT_AGAIN;
    }
    if (reply->version.size != download->version.size)
        return result;
    if (redirect_may_lead_elsewhere(request))
        return VERDICT_AGAIN;
    memo->keeps_moving |=
        memo->moved_once || (!redirect_target(request) &&
                             version_differs_by_tag_alone(&download->version, &reply->version));
    memo->moved_once = true;
    return result;
}

/* Takes a reply that is of the version ordered. */
static int begin_body(struct download *download, const struct reply *reply)
{
    file_memo_set_target(memo_of(download), redirect_target(&download->request));

    bool turns_linear =
        !download->linear && (download->plain || download->ranged) && reply->status == 200;
    bool from_start = turns_linear || (download->plain && !download->version.trusted);

    if (download->ranged)
        download->request.origin->ignores_ranges = reply->status == 200;
    if (choose_protocol(download, from_start || (download->linear && reply->status == 200)))
        return VERDICT_AGAIN;
    if (from_start) {
        download->linear = true;
        download->offset = 0;
        download->end = file_size(download);
    }
    if (turns_linear)
        download->furthest = 0;
    download->sink->begun(download->owner, &download->version, reply->content_type,
                          download->linear);
    return VERDICT_GO_ON;
}

/* Takes the reply to a request for the version's last bytes. */
static int begin_proof(struct download *download, const struct reply *reply)
{
    download->position = reply->range_valid ? (uint64_t)reply->range.first : 0;
    download->reply_end = file_size(download);
    download->open_ended = false;
    download->seen = reply->version;
    return download->tail && download->position <= excess(file_size(download), TAIL_BYTES)
               ? VERDICT_GO_ON
               : changed_size(download);
}

static int head(struct request *request, const struct reply *sent)
{
    struct download *download = download_of(request);
    const struct reply amended = interpret(download, sent), *reply = &amended;
    bool validated = download->bound ? download->version.trusted : request->origin->gave_validator;

    download->date = reply->date;
    download->notice =
        notice_stands_in(request, reply, validated ? download->version.size : 0, false);
    if (reply->status == 412 && download->conditional) {
        download->unmatched = true;
        return VERDICT_AGAIN;
    }
    if (reply->status == 416)
        return changed_size(download);
    if (reply->status != 200 && reply->status != 206)
        return reply_refusal(reply, &request->error);
    if (is_unexpected_page(download, reply) && request_suspect(request, reply->version.size))
        return VERDICT_AGAIN;
    request->origin->gave_validator |= reply_has_validator(reply);
    if (download->growth == GROWTH_PROVING)
        return begin_proof(download, reply);
    if (download->tail && download->growth == GROWTH_UNPROVEN) {
        download->growth = GROWTH_PROVING;
        return VERDICT_AGAIN;
    }
    if (asks_again_to_decode(download, reply))
        return VERDICT_AGAIN;
    if (download->ranged && needs_one_reply(download, reply)) {
        download->plain = true;
        return VERDICT_AGAIN;
    }
    if (is_too_new(download, reply)) {
        download->waited = true;
        return VERDICT_LATER;
    }
    int result = place_body(download, reply);

    if (result == 0)
        result = check_version(download, reply);
    if (result == -ESTALE)
        return note_disagreement(download, reply, result);
    return result < 0 ? result : begin_body(download, reply);
}

static void deliver(struct download *download, const char *bytes, size_t length)
{
    uint64_t offset = download->offset;

    download->offset += length;
    if (download->offset >= download->furthest + PROGRESS_BYTES) {
        download->furthest = download->offset;
        request_progress(&download->request);
    }
    download->sink->bytes(download->owner, offset, bytes, length);
}

static int body(struct request *request, const char *bytes, size_t length)
{
    struct download *download = download_of(request);
    uint64_t start = download->position;

    if (download->tail) {
        length = (size_t)MIN(length, download->reply_end - start);
        tail_collect(download->tail, file_size(download), start, bytes, length);
        if (start + length == file_size(download) &&
            tail_hash(download->tail, file_size(download)) != download->seen.tail) {
            memo_of(download)->ending = (struct ending){0};
            return changed_size(download);
        }
    }
    if (length > download->reply_end - start)
        return download->open_ended
                   ? changed_size(download)
                   : error_set(&request->error, -EPROTO, "the body runs past its Content-Range");
    download->position += length;
    if (download->growth == GROWTH_PROVING) {
        download->growth =
            download->position < download->reply_end ? GROWTH_PROVING : GROWTH_PROVEN;
        return download->growth == GROWTH_PROVEN ? VERDICT_AGAIN : VERDICT_GO_ON;
    }
    uint64_t stop = MIN(download->position, download->end);
    if (download->open_ended && length && stop == file_size(download)) {
        download->last_byte = bytes[length - 1];
        stop--;
    }
    if (stop > download->offset)
        deliver(download, bytes + (download->offset - start), (size_t)(stop - download->offset));
    return download->offset == download->end ? VERDICT_DONE : VERDICT_GO_ON;
}

static int end(struct request *request)
{
    struct download *download = download_of(request);

    if (download->position < download->reply_end) {
        /* With no length given, only ending at the same place twice tells short from cut. */
        if (download->open_ended && download->ended_short_at == download->position + 1)
            return changed_size(download);
        download->ended_short_at = download->position + 1;
        return error_set(&request->error, VERDICT_RETRY, "the body was cut short");
    }
    if (download->open_ended)
        deliver(download, &download->last_byte, 1);
    if (download->offset == download->end)
        return VERDICT_DONE;
    /* The server chose to send less than was asked; ask for the rest. */
    return VERDICT_AGAIN;
}

static void done(struct request *request, int result)
{
    struct download *download = download_of(request);

    download->sink->done(download->owner, result, &download->seen, download->date, &request->error);
}

static void destroy(struct request *request)
{
    free(download_of(request)->tail);
    free(download_of(request));
}

struct request *download_start(struct origin *origin, const struct download_order *order,
                               const struct download_sink *sink, void *owner)
{
    static const struct request_kind kind = {.prepare = prepare,
                                             .head = head,
                                             .body = body,
                                             .end = end,
                                             .done = done,
                                             .destroy = destroy,
                                             .demand = demand};
    struct download *download = memory_new(struct download);

    download->sink = sink;
    download->owner = owner;
    download->version = order->version;
    download->bound = order->bound;
    download->checked = order->checked;
    download->offset = download->furthest = order->offset;
    download->end = order->end;
    request_start(&download->request, origin, &kind, order->url);
    if (order->bound)
        redirect_recall(&download->request);
    return &download->request;
}
