/* What becomes of the bytes that a fetch or a source brings. */
#include "base/clock.h"
#include "base/log.h"
#include "engine/fetch/claims.h"
#include "engine/state.h"
#include "stream/reader.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Downloads stop while this much waits for the disk, until half of it has gone. Waiting blocks
 * cannot be stolen, so they are also kept to a small part of the cache. */
#define MOST_BACKLOG (4 * MIB)
enum { BACKLOG_DIVISOR = 8 };

static uint64_t most_backlog(const struct engine *engine)
{
    return MIN(MOST_BACKLOG, engine->config->cache_size / BACKLOG_DIVISOR);
}

/* Moves to `out` the parked reads that lack `block`. */
static void take_reads(struct content *content, uint64_t block, struct list *out)
{
    struct list reads;

    list_take(&reads, &content->reads);
    for (struct list *link; (link = list_pop(&reads));)
        list_append(lacks(reading_of(link), block) ? out : &content->reads, link);
}

/* The caller has a use of the content. */
static void deliver(struct piece *piece, struct delivery delivery)
{
    struct content *content = piece->content;
    struct fetch *claimant = map_get(&content->claims, delivery.block);
    struct list woken;

    delivery.wanted |= claimant != NULL;
    if (claimant)
        claims_remove(claimant, delivery.block);
    if (stock_take(piece, &delivery) < 0) {
        struct version seen = {.size = VERSION_UNKNOWN_SIZE};

        log_warning("%s: the file has changed on the server", content->url);
        content_fail(content, -ESTALE, &seen);
        return;
    }
    content_tell(content, EVENT_ARRIVED);
    list_init(&woken);
    take_reads(content, delivery.block, &woken);
    waiter_wake_all(&woken, 0);
    if (blockfile_place(content->blocks, delivery.block) == BLOCK_IN_MEMORY && content->spills)
        waiter_wake_all(&content->fillers, 0);
}

static uint64_t expected_bytes(const struct fetch *fetch)
{
    const struct object_summary *summary = &fetch->content->object->summary;
    uint64_t uncached = summary->size - summary->cached;

    return fetch->sequential ? uncached : MIN(uncached, fetch->claims * BLOCK_BYTES);
}

static void accept_block(struct fetch *fetch)
{
    struct content *content = fetch->content;
    struct engine *engine = content->engine;
    struct piece *piece = fetch->piece;

    if (!order_accepts(fetch->order, fetch->position, piece->bytes))
        return;
    fetch->piece = NULL;
    deliver(piece, (struct delivery){.block = fetch->position++,
                                     .credit = {fetch->sponsor, (uint8_t)fetch->order->supplier},
                                     .expected = expected_bytes(fetch)});
    if (!fetch->order)
        return;
    if (store_backlog(engine->store) > most_backlog(engine) &&
        !list_is_linked(&fetch->throttled_link))
        list_append(&engine->schedule.throttled, &fetch->throttled_link);
    claims_update_flow(fetch);
    /* One that was left to finish after the last close may have turned linear since. */
    if (fetch->linear && list_is_empty(&content->handles) && !(fetch->guessed && fetch->claims))
        fetch_cancel_unwanted(content);
}

void fetch_offer(struct content *content, uint64_t block, const char *bytes, enum supplier supplier)
{
    if (blockfile_place(content->blocks, block) != BLOCK_ABSENT)
        return;
    struct piece *piece = stock_new_piece(content, block);
    const struct object_summary *summary = &content->object->summary;

    memcpy(piece->bytes, bytes, block_length(size_of(content), block));
    deliver(piece, (struct delivery){
                       block, true, {0, (uint8_t)supplier}, summary->size - summary->cached});
    list_for_each(link, &content->fetches) {
        if (!fetch_of(link)->claims && (!fetch_of(link)->linear || fetch_of(link)->passive))
            claims_cancel(fetch_of(link));
    }
    if (list_is_empty(&content->fetches))
        waiter_wake_all(&content->openers, 0);
}

void fetch_note_written(struct engine *engine)
{
    if (store_backlog(engine->store) > most_backlog(engine) / 2)
        return;
    for (struct list *link; (link = list_pop(&engine->schedule.throttled));)
        claims_update_flow(container_of(link, struct fetch, throttled_link));
}

static void leave_callback(struct fetch *fetch)
{
    fetch->receiving = false;
    if (!fetch->order)
        claims_destroy(fetch);
}

static void on_begun(void *owner, const struct version *version, const char *content_type,
                     bool linear)
{
    struct fetch *fetch = owner;
    struct content *content = fetch->content;

    fetch->receiving = true;
    if (fetch->asked_at > 0 && fetch->order->supplier != SUPPLIER_BROADCAST)
        link_note_delay(&content->engine->link, clock_seconds() - fetch->asked_at);
    /* Each new start sends all the earlier bytes again; going twice as far bounds the waste. */
    else if (linear && !content->engine->config->metered)
        fetch->run_until = 2 * MAX(fetch->position, fetch->first);
    fetch->asked_at = 0;
    if (linear && !fetch->linear)
        fetch->position = 0;
    fetch->linear |= linear;
    content->linear |= linear;
    if (content->phase == CONTENT_UNBOUND)
        content_bind(content, version, content_type, fetch->order->age);
    /* Other opens return when the fetch ends: a seek that follows then finds its connection free.
     */
    if (fetch->guessed && size_of(content) > reader_opening_bytes(size_of(content)))
        content->engine->prefetch.only_whole = content->linear;
    if (fetch->linear || fetch->guessed)
        waiter_wake_all(&content->openers, 0);
    leave_callback(fetch);
}

static void on_bytes(void *owner, uint64_t offset, const char *bytes, size_t length)
{
    struct fetch *fetch = owner;
    struct content *content = fetch->content;

    fetch->receiving = true;
    link_note_bytes(&content->engine->link, length, clock_seconds());
    while (length && fetch->order && !fetch->order->due) {
        size_t within = offset % BLOCK_BYTES;
        size_t whole = block_length(size_of(content), offset / BLOCK_BYTES);
        size_t part = MIN(length, whole - within);

        if (within == 0) {
            free(fetch->piece);
            fetch->position = offset / BLOCK_BYTES;
            fetch->piece = stock_new_piece(content, fetch->position);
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

static void on_done(void *owner, int result, const struct version *seen, const struct error *error)
{
    struct fetch *fetch = owner;
    struct content *content = fetch->content;
    bool unfinished = fetch->claims > 0;
    struct list woken;

    list_init(&woken);
    for (uint64_t block = fetch->first; unfinished && block < fetch->end; block++)
        if (claims_include(fetch, block))
            take_reads(content, block, &woken);
    claims_withdraw(fetch);
    if (result < 0)
        log_line(fetch->guessed && list_is_empty(&content->handles) ? LOG_DEBUG : LOG_WARNING,
                 "%s: %s", content->url, error->text);
    if (result == -ESTALE || result == -ENOENT || (result < 0 && content->phase == CONTENT_UNBOUND))
        content_fail(content, result, result == -ESTALE ? seen : NULL);
    if (unfinished)
        schedule_note_unfinished(content, result < 0);
    content_tell(content, EVENT_ARRIVED);
    waiter_wake_all(&woken, result);
    waiter_wake_all(&content->openers, 0);
    waiter_wake_all(&content->fillers, unfinished ? result : 0);
    claims_destroy(fetch);
}

static void on_waiting(void *owner, bool waiting)
{
    struct fetch *fetch = owner;

    fetch->receiving = true;
    claims_set_passive(fetch, waiting);
    /* A stream's reads wait only for what they need. */
    if (waiting && fetch->content->object->stream)
        waiter_wake_all(&fetch->content->openers, 0);
    leave_callback(fetch);
}

const struct order_sink *arrival_sink(void)
{
    static const struct order_sink sink = {{on_begun, on_bytes, on_done}, on_waiting};

    return &sink;
}
