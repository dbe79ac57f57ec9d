/* What becomes of the bytes that a fetch or a source brings. */
#include "base/clock.h"
#include "base/log.h"
#include "engine/fetch/inflight.h"
#include "engine/fetch/readahead.h"
#include "engine/fetch/writeback.h"
#include "engine/upstream/answer.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Moves to `out` the parked reads that lack `block`. */
static void take_reads(struct open_object *opened, uint64_t block, struct list *out)
{
    struct list reads;

    list_take(&reads, &opened->reads);
    for (struct list *link; (link = list_pop(&reads));)
        list_append(lacks(pending_read_of(link), block) ? out : &opened->reads, link);
}

/* The caller has a use of the object. */
static void deliver(struct piece *piece, struct delivery delivery)
{
    struct open_object *opened = piece->opened;
    struct fetch *claimant = map_get(&opened->claims, delivery.block);
    struct list woken;

    delivery.wanted |= claimant != NULL;
    if (claimant)
        inflight_remove(claimant, delivery.block);
    if (writeback_take(piece, &delivery) < 0) {
        struct version seen = {.size = VERSION_UNKNOWN_SIZE};

        log_warning("%s: the file has changed on the server", opened->url);
        open_object_fail(opened, -ESTALE, &seen);
        return;
    }
    open_object_tell(opened, EVENT_ARRIVED);
    list_init(&woken);
    take_reads(opened, delivery.block, &woken);
    waiter_wake_all(&woken, 0);
    if (blockfile_place(opened->blocks, delivery.block) == BLOCK_IN_MEMORY && opened->spills)
        waiter_wake_all(&opened->fillers, 0);
}

static uint64_t expected_bytes(const struct fetch *fetch)
{
    const struct object_summary *summary = &fetch->opened->object->summary;
    uint64_t uncached = summary->size - summary->cached;

    return fetch->sequential ? uncached : MIN(uncached, fetch->claims * BLOCK_BYTES);
}

static void accept_block(struct fetch *fetch)
{
    struct open_object *opened = fetch->opened;
    struct piece *piece = fetch->piece;

    if (!answer_is_sound(fetch->request, fetch->position, piece->bytes))
        return;
    fetch->piece = NULL;
    deliver(piece, (struct delivery){.block = fetch->position++,
                                     .credit = {fetch->sponsor, fetch->request->holder->index},
                                     .expected = expected_bytes(fetch)});
    if (fetch->request && fetch->linear)
        open_object_note_compared(opened, fetch->position);
    if (!fetch->request)
        return;
    inflight_note_queued(fetch);
    /* One that was left to finish after the last close may have turned linear since. */
    if (fetch->linear && list_is_empty(&opened->consumers) && !(fetch->guessed && fetch->claims))
        inflight_cancel_unwanted(opened);
}

void fetch_receive_unasked(struct open_object *opened, uint64_t block, const char *bytes,
                           const struct source *source)
{
    if (blockfile_place(opened->blocks, block) != BLOCK_ABSENT)
        return;
    struct piece *piece = writeback_new_piece(opened, block);
    const struct object_summary *summary = &opened->object->summary;

    memcpy(piece->bytes, bytes, block_length(open_object_size(opened), block));
    deliver(piece,
            (struct delivery){block, true, {0, source->index}, summary->size - summary->cached});
    list_for_each(link, &opened->fetches) {
        if (!fetch_of(link)->claims && (!fetch_of(link)->linear || fetch_of(link)->passive))
            inflight_cancel(fetch_of(link));
    }
    if (list_is_empty(&opened->fetches))
        waiter_wake_all(&opened->openers, 0);
}

static void leave_callback(struct fetch *fetch)
{
    fetch->receiving = false;
    if (!fetch->request)
        inflight_destroy(fetch);
}

static void on_begun(void *owner, const struct upstream_answer *answer, const char *content_type,
                     bool linear)
{
    struct fetch *fetch = owner;
    struct open_object *opened = fetch->opened;

    fetch->receiving = true;
    fetch->began_at = clock_seconds();
    if (fetch->asked_at > 0 && !fetch->request->holder->operations->one_way)
        bandwidth_note_reply(&opened->fetcher->bandwidth, fetch->asked_at,
                             opened->fetcher->upstream->moved_at, fetch->began_at);
    /* Each new start sends all the earlier bytes again; going twice as far bounds the waste. */
    else if (linear && !opened->fetcher->core->config->metered)
        fetch->run_until = 2 * MAX(fetch->position, fetch->first);
    fetch->asked_at = 0;
    if (linear && !fetch->linear)
        fetch->position = 0;
    fetch->linear |= linear;
    opened->linear |= linear;
    if (opened->phase == OPEN_OBJECT_UNBOUND) {
        opened->giver = fetch->request->holder;
        open_object_bind(opened, &answer->version, content_type, answer->age);
    }
    if (fetch->guessed && open_object_size(opened) > reader_opening_bytes(open_object_size(opened)))
        opened->fetcher->guesses_are_linear = opened->linear;
    /* Any other open returns only when its fetch ends, so that a seek that follows finds the
     * connection free. */
    if (fetch->linear || fetch->guessed)
        waiter_wake_all(&opened->openers, 0);
    leave_callback(fetch);
}

static void on_bytes(void *owner, uint64_t offset, const char *bytes, size_t length)
{
    struct fetch *fetch = owner;
    struct open_object *opened = fetch->opened;

    fetch->receiving = true;
    bandwidth_note_bytes(&opened->fetcher->bandwidth, length, fetch->began_at, clock_seconds());
    while (length && fetch->request && upstream_is_held(fetch->request)) {
        size_t within = offset % BLOCK_BYTES;
        size_t whole = block_length(open_object_size(opened), offset / BLOCK_BYTES);
        size_t part = MIN(length, whole - within);

        if (within == 0) {
            free(fetch->piece);
            fetch->position = offset / BLOCK_BYTES;
            fetch->piece = writeback_new_piece(opened, fetch->position);
        }
        assert(fetch->piece);
        memcpy(fetch->piece->bytes + within, bytes, part);
        offset += part;
        bytes += part;
        length -= part;
        if (within + part == whole)
            accept_block(fetch);
    }
    leave_callback(fetch);
}

void fetch_receive_done(void *owner, int result, const struct upstream_answer *answer)
{
    struct fetch *fetch = owner;
    struct open_object *opened = fetch->opened;
    bool unfinished = fetch->claims > 0;
    struct list woken;

    list_init(&woken);
    for (uint64_t block = fetch->first; unfinished && block < fetch->end; block++)
        if (inflight_include(fetch, block))
            take_reads(opened, block, &woken);
    inflight_withdraw(fetch);
    if (result == -ESTALE && answer->from_server &&
        open_object_distrust(opened, &answer->version)) {
        unfinished = true;
        result = 0;
    }
    if (opened->compare_end)
        list_splice(&woken, &opened->reads);
    if (result == -EHOSTUNREACH)
        bandwidth_note_drop_out(&opened->fetcher->bandwidth, clock_seconds());
    if (result < 0)
        log_line(fetch->guessed && list_is_empty(&opened->consumers) ? LOG_DEBUG : LOG_WARNING,
                 "%s: %s", opened->url, answer->cause);
    if (result == -ESTALE || result == -ENOENT ||
        (result < 0 && opened->phase == OPEN_OBJECT_UNBOUND))
        open_object_fail(opened, result, result == -ESTALE ? &answer->version : NULL);
    if (unfinished)
        readahead_note_unfinished(opened, result < 0);
    open_object_tell(opened, EVENT_ARRIVED);
    waiter_wake_all(&woken, result);
    waiter_wake_all(&opened->openers, 0);
    waiter_wake_all(&opened->fillers, unfinished ? result : 0);
    inflight_destroy(fetch);
}

static void on_passive(void *owner, bool passive)
{
    struct fetch *fetch = owner;

    fetch->receiving = true;
    inflight_set_passive(fetch, passive);
    leave_callback(fetch);
}

const struct upstream_sink FETCH_RECEIVE_SINK = {on_begun, on_bytes, on_passive};
