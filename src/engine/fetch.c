#include "engine/fetch.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "engine/content.h"
#include "engine/handle.h"
#include "engine/state.h"
#include "origin/download.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

/* Downloads stop while this much waits for the disk, until half of it has gone. Waiting blocks
 * cannot be stolen, so they are also kept to a small part of the cache. */
#define MOST_BACKLOG (6 * MIB)
enum { BACKLOG_DIVISOR = 8 };

/* Paused linear fetches that one file keeps for readers that may come back to them. */
enum { MOST_IDLE_FETCHES = 3 };

struct fetch {
    struct content *content;
    struct request *request; /* NULL once ended */
    struct list link, throttled_link;
    uint64_t position;   /* the block that is coming in */
    uint64_t first, end; /* its claims lie between these */
    uint64_t claims;
    uint64_t run_until; /* a linear one does not pause before this block, if there is space */
    struct piece *piece;
    bool linear;
    bool for_playback; /* its claims count in the schedule's `playback_bytes` */
    bool starting;     /* counts in the schedule's `starting` */
    bool sequential;   /* its reader seems to want the whole file */
    bool receiving;    /* inside a callback, so not to be freed */
    uint32_t sponsor;
    double asked_at; /* 0 once answered */
};

static struct fetch *fetch_of(struct list *link)
{
    return container_of(link, struct fetch, link);
}

static uint64_t size_of(const struct content *content)
{
    return (uint64_t)content->version.size;
}

static uint64_t most_backlog(const struct engine *engine)
{
    return MIN(MOST_BACKLOG, engine->config->cache_size / BACKLOG_DIVISOR);
}

bool fetch_is_covered(const struct content *content, uint64_t block)
{
    return blockfile_place(content->blocks, block) != BLOCK_ABSENT ||
           map_get(&content->claims, block);
}

static void set_starting(struct fetch *fetch, bool starting)
{
    struct schedule *schedule = &fetch->content->engine->schedule;

    schedule->starting = schedule->starting - fetch->starting + starting;
    fetch->starting = starting;
}

static void update_flow(struct fetch *fetch)
{
    struct content *content = fetch->content;
    bool runs_on = fetch->position < fetch->run_until &&
                   catalog_has_free_space(content->engine, content->object, BLOCK_BYTES);
    bool idle = fetch->linear && !fetch->claims && !runs_on &&
                fetch->position < block_count(size_of(content));

    if (!fetch->claims)
        set_starting(fetch, false);
    if (fetch->request)
        request_pause(fetch->request, idle || list_is_linked(&fetch->throttled_link));
}

static void claim(struct fetch *fetch, uint64_t block)
{
    struct content *content = fetch->content;
    struct engine *engine = content->engine;

    fetch->first = fetch->claims ? MIN(fetch->first, block) : block;
    fetch->end = fetch->claims ? MAX(fetch->end, block + 1) : block + 1;
    fetch->claims++;
    map_put(&content->claims, block, fetch);
    link_expect(&engine->link, BLOCK_BYTES, clock_seconds());
    engine->schedule.playback_bytes += fetch->for_playback ? BLOCK_BYTES : 0;
    if (content->object->stream)
        stream_set_state(content->object->stream, block, BLOCK_RESERVED);
}

static void unclaim(struct fetch *fetch, uint64_t block)
{
    struct content *content = fetch->content;
    struct engine *engine = content->engine;

    fetch->claims--;
    map_remove(&content->claims, block);
    link_settle(&engine->link, BLOCK_BYTES, clock_seconds());
    engine->schedule.playback_bytes -= fetch->for_playback ? BLOCK_BYTES : 0;
    if (content->object->stream)
        stream_set_state(content->object->stream, block, BLOCK_INVALID);
    update_flow(fetch);
    schedule_soon(engine);
}

static bool holds_claim(const struct fetch *fetch, uint64_t block)
{
    return map_get(&fetch->content->claims, block) == fetch;
}

static void destroy(struct fetch *fetch)
{
    struct content *content = fetch->content;

    free(fetch->piece);
    free(fetch);
    content_release(content);
}

static void withdraw(struct fetch *fetch)
{
    fetch->request = NULL;
    for (uint64_t block = fetch->first; fetch->claims; block++)
        if (holds_claim(fetch, block))
            unclaim(fetch, block);
    list_remove(&fetch->link);
    list_remove(&fetch->throttled_link);
    schedule_soon(fetch->content->engine);
}

static void cancel(struct fetch *fetch)
{
    request_cancel(fetch->request);
    withdraw(fetch);
    if (!fetch->receiving)
        destroy(fetch);
}

static struct reading *reading_of(struct list *link)
{
    return container_of(link, struct reading, waiter.queue_link);
}

static bool lacks(const struct reading *reading, uint64_t block)
{
    uint64_t bit = block - reading->offset / BLOCK_BYTES;

    return bit < 32 && (reading->missing >> bit & 1);
}

/* Moves to `out` the parked reads that lack `block`. */
static void take_reads(struct content *content, uint64_t block, struct list *out)
{
    struct list reads;

    list_take(&reads, &content->reads);
    for (struct list *link; (link = list_pop(&reads));)
        list_append(lacks(reading_of(link), block) ? out : &content->reads, link);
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
    uint64_t block = fetch->position++;
    struct fetch *claimant = map_get(&content->claims, block);
    struct delivery delivery = {block, claimant != NULL, fetch->sponsor, expected_bytes(fetch)};
    struct piece *piece = fetch->piece;
    struct list woken;

    fetch->piece = NULL;
    if (claimant)
        unclaim(claimant, block);
    if (stock_take(piece, &delivery) < 0) {
        struct version seen = {.size = VERSION_UNKNOWN_SIZE};

        log_warning("%s: the file has changed on the server", content->url);
        content_fail(content, -ESTALE, &seen);
        return;
    }
    if (store_backlog(engine->store) > most_backlog(engine) &&
        !list_is_linked(&fetch->throttled_link))
        list_append(&engine->schedule.throttled, &fetch->throttled_link);
    update_flow(fetch);
    list_init(&woken);
    take_reads(content, block, &woken);
    waiter_wake_all(&woken, 0);
    if (blockfile_place(content->blocks, block) == BLOCK_IN_MEMORY && content->spills)
        waiter_wake_all(&content->fillers, 0);
    /* One that was left to finish after the last close may have turned linear since. */
    if (fetch->linear && list_is_empty(&content->handles))
        fetch_cancel_unwanted(content);
}

void fetch_note_written(struct engine *engine)
{
    if (store_backlog(engine->store) > most_backlog(engine) / 2)
        return;
    for (struct list *link; (link = list_pop(&engine->schedule.throttled));)
        update_flow(container_of(link, struct fetch, throttled_link));
}

static void leave_callback(struct fetch *fetch)
{
    fetch->receiving = false;
    if (!fetch->request)
        destroy(fetch);
}

static void on_begun(void *owner, const struct version *version, const char *content_type,
                     bool linear)
{
    struct fetch *fetch = owner;
    struct content *content = fetch->content;

    fetch->receiving = true;
    if (fetch->asked_at > 0)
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
        content_bind(content, version, content_type);
    /* Other opens return when the fetch ends: a seek that follows then finds its connection free.
     */
    if (fetch->linear)
        waiter_wake_all(&content->openers, 0);
    leave_callback(fetch);
}

static void on_bytes(void *owner, uint64_t offset, const char *bytes, size_t length)
{
    struct fetch *fetch = owner;
    struct content *content = fetch->content;

    fetch->receiving = true;
    content->engine->counters.downloaded_bytes += length;
    link_note_bytes(&content->engine->link, length, clock_seconds());
    while (length && fetch->request) {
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
        if (holds_claim(fetch, block))
            take_reads(content, block, &woken);
    withdraw(fetch);
    if (result < 0)
        log_warning("%s: %s", content->url, error->text);
    if (result == -ESTALE || result == -ENOENT || (result < 0 && content->phase == CONTENT_UNBOUND))
        content_fail(content, result, result == -ESTALE ? seen : NULL);
    if (unfinished)
        schedule_note_unfinished(content, result < 0);
    waiter_wake_all(&woken, result);
    waiter_wake_all(&content->openers, 0);
    waiter_wake_all(&content->fillers, unfinished ? result : 0);
    destroy(fetch);
}

/* The linear fetch that will reach `block` soonest, or NULL. */
static struct fetch *find_linear(const struct content *content, uint64_t block)
{
    struct fetch *best = NULL;

    list_for_each(link, &content->fetches) {
        struct fetch *fetch = fetch_of(link);

        if (fetch->linear && fetch->position <= block &&
            (!best || fetch->position > best->position))
            best = fetch;
    }
    return best;
}

bool fetch_can_join(const struct content *content, uint64_t block)
{
    return find_linear(content, block) != NULL;
}

static void limit_idle_fetches(struct content *content)
{
    unsigned idle = 0;

    list_for_each(link, &content->fetches)
        idle += fetch_of(link)->linear && !fetch_of(link)->claims;
    list_for_each(link, &content->fetches) {
        if (idle > MOST_IDLE_FETCHES && fetch_of(link)->linear && !fetch_of(link)->claims) {
            cancel(fetch_of(link));
            idle--;
        }
    }
}

static struct fetch *start(const struct handle *handle, uint64_t first, uint64_t end)
{
    static const struct download_sink sink = {on_begun, on_bytes, on_done};
    struct content *content = handle->content;
    struct fetch *fetch = memory_new(struct fetch);
    struct download_order order = {
        .url = content->url,
        .version = content->version,
        .bound = content->phase == CONTENT_BOUND,
        .offset = first * BLOCK_BYTES,
        .end = MIN(end * BLOCK_BYTES, size_of(content)),
    };

    limit_idle_fetches(content);
    fetch->content = content_hold(content);
    fetch->linear = content->linear;
    fetch->position = fetch->linear ? 0 : first;
    fetch->for_playback = handle->plan.mode == READER_PLAYING;
    fetch->asked_at = clock_seconds();
    fetch->request = download_start(content->engine->origin, &order, &sink, fetch);
    list_append(&content->fetches, &fetch->link);
    return fetch;
}

/* Claims the blocks from `first` that nobody has, up to `end` or the first that somebody has. */
static struct fetch *claim_run(const struct handle *handle, uint64_t first, uint64_t end)
{
    struct content *content = handle->content;
    uint64_t stop = first + 1;

    while (stop < MIN(end, block_count(size_of(content))) && !fetch_is_covered(content, stop))
        stop++;

    struct fetch *fetch = find_linear(content, first);
    if (!fetch)
        fetch = start(handle, first, stop);
    fetch->sponsor = handle->serial;
    fetch->sequential = handle->plan.window_end > handle->plan.position && !handle->plan.burst_end;
    for (uint64_t block = first; block < stop; block++)
        claim(fetch, block);
    update_flow(fetch);
    return fetch;
}

void fetch_opening(struct handle *handle)
{
    uint64_t bytes =
        handle->engine->config->metered ? 1 : reader_opening_bytes(size_of(handle->content));
    struct fetch *fetch = claim_run(handle, 0, block_count(bytes));

    set_starting(fetch, true);
    request_hurry(fetch->request);
}

void fetch_ahead(struct handle *handle, uint64_t first, uint64_t end)
{
    claim_run(handle, first, end);
}

void fetch_demand(struct handle *handle, uint64_t block)
{
    struct fetch *fetch = map_get(&handle->content->claims, block);

    if (!fetch)
        fetch = claim_run(handle, block, schedule_extend(handle, block, block + 1));
    request_hurry(fetch->request);
}

bool fetch_for_reading(struct reading *reading)
{
    struct handle *handle = reading->handle;
    struct content *content = handle->content;
    uint64_t end = block_count(reading->offset + reading->length);
    bool claimed = false;

    for (uint64_t block = reading->offset / BLOCK_BYTES; block < end; block++) {
        if (!lacks(reading, block))
            continue;
        struct fetch *fetch = map_get(&content->claims, block);
        if (!fetch) {
            fetch = claim_run(handle, block, schedule_extend(handle, block, end));
            set_starting(fetch, handle->plan.burst_end > 0);
            claimed = true;
        }
        request_hurry(fetch->request);
    }
    return claimed;
}

static bool is_wanted(const struct content *content, uint64_t first, uint64_t end)
{
    list_for_each(link, &content->handles) {
        const struct plan *plan = &container_of(link, struct handle, content_link)->plan;

        if (plan->position / BLOCK_BYTES < end && first < block_count(plan->window_end))
            return true;
    }
    list_for_each(link, &content->reads) {
        const struct reading *reading = reading_of(link);

        if (reading->offset / BLOCK_BYTES < end &&
            first < block_count(reading->offset + reading->length))
            return true;
    }
    return false;
}

static void drop_unwanted_claims(struct fetch *fetch)
{
    for (uint64_t block = fetch->first; fetch->claims && block < fetch->end; block++)
        if (holds_claim(fetch, block) && !is_wanted(fetch->content, block, block + 1))
            unclaim(fetch, block);
}

void fetch_cancel_unwanted(struct content *content)
{
    uint64_t threshold = link_cancel_threshold(&content->engine->link);
    bool closed = list_is_empty(&content->handles);

    /* Readers that share the kernel's pages seem to seek whenever another has gone ahead. */
    bool shared = !content->object->stream && content->handles.next != content->handles.previous;

    if (content->phase != CONTENT_BOUND || !list_is_empty(&content->openers) || shared)
        return;
    list_for_each(link, &content->fetches) {
        struct fetch *fetch = fetch_of(link);
        uint64_t end = fetch->linear ? block_count(size_of(content)) : fetch->end;
        bool nearly_done = !fetch->asked_at && (end - fetch->position) * BLOCK_BYTES <= threshold;

        /* A linear fetch would otherwise stay paused for ever, unless it has nothing left. */
        if (fetch->linear && !closed)
            drop_unwanted_claims(fetch);
        else if (fetch->linear ? fetch->position < end
                               : !nearly_done && !is_wanted(content, fetch->position, end))
            cancel(fetch);
    }
}

void fetch_cancel_all(struct content *content)
{
    list_for_each(link, &content->fetches)
        cancel(fetch_of(link));
}
