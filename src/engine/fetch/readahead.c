#include "engine/fetch/readahead.h"

#include "base/block.h"
#include "base/clock.h"
#include "engine/fetch/fetch.h"
#include "engine/fetch/open_object.h"
#include "engine/file/handle.h"
#include "engine/state.h"
#include "origin/probe.h"

#include <math.h>

/* Windows get this part of the streams' space; the rest is for the gaps between viewers. While
 * the gaps do not fit, a byte of window costs a download, and windows get less. */
enum { WINDOWS_DIVISOR = 4, CONTENDED_WINDOWS_DIVISOR = 12 };
static const double CONTENDED_SECONDS = 10;
#define LEAST_WINDOW (2 * BLOCK_BYTES)

/* For a reader whose rate is not known, or says nothing about when it needs a block. Its
 * priorities stay within level 1. */
static const double ASSUMED_RATE = 1e6, UNHURRIED_WEIGHT = 0.99 / (POOL_LEVELS - 1);

static const double NOTICEABLE_ROUND_TRIP = 0.01;

static struct handle *wanting_handle(struct list *link)
{
    return container_of(link, struct handle, wanting_link);
}

static uint64_t request_blocks(const struct engine *engine)
{
    return bandwidth_request_bytes(&engine->bandwidth) / BLOCK_BYTES;
}

static void advance_filled(struct handle *handle)
{
    struct plan *plan = &handle->plan;

    while (plan->filled < block_count(plan->window_end) &&
           fetch_is_covered(handle->opened, plan->filled))
        plan->filled++;
}

/* Whether the gap in the window is worth a request. */
static bool has_gap(struct handle *handle)
{
    const struct open_object *opened = handle->opened;
    struct plan *plan = &handle->plan;
    uint64_t first = plan->position / BLOCK_BYTES, end = block_count(plan->window_end);

    if (plan->stalled || opened->failure || opened->whole || plan->window_end <= plan->position)
        return false;
    advance_filled(handle);
    uint64_t worthwhile = plan->window_end == (uint64_t)opened->version.size
                              ? 1
                              : CLAMP((end - first) / 4, 1, request_blocks(handle->engine));
    return excess(end, plan->filled) >= worthwhile;
}

static double seconds_covered(const struct plan *plan)
{
    return (double)excess(plan->filled * BLOCK_BYTES, plan->position) / fmax(plan->rate, 1);
}

/* The handle whose window is filled next. Drops those that no longer want anything. */
static struct handle *most_urgent(struct readahead *readahead)
{
    struct handle *best = NULL;

    list_for_each(link, &readahead->wanting) {
        struct handle *handle = wanting_handle(link);

        if (!has_gap(handle))
            list_remove(link);
        else if (!best || (handle->plan.mode == READER_PLAYING &&
                           (best->plan.mode != READER_PLAYING ||
                            seconds_covered(&handle->plan) < seconds_covered(&best->plan))))
            best = handle;
    }
    return best;
}

static bool link_has_room(const struct engine *engine, const struct handle *handle)
{
    const struct readahead *readahead = &engine->readahead;
    uint64_t room =
        bandwidth_flight_limit(&engine->bandwidth) - bandwidth_request_bytes(&engine->bandwidth);

    if (!origin_spare_slots(engine->origin) && !fetch_can_join(handle->opened, handle->plan.filled))
        return false;
    if (handle->plan.mode == READER_PLAYING)
        return readahead->playback_bytes <= room;
    return engine->bandwidth.in_flight <= room && !readahead->starting;
}

static void on_warmed(void *owner, int result, const struct probe_result *found,
                      const struct error *error)
{
    (void)result;
    (void)found;
    (void)error;
    ((struct readahead *)owner)->warming = false;
}

/* A seek cancels the read-ahead, which in HTTP/1.1 closes its connections. One more is kept
 * open beside them, so that the seek does not wait for a handshake. */
static void warm_connection(struct engine *engine, const struct open_object *opened)
{
    if (!opened->object->stream || engine->readahead.warming || engine->dispatcher.count ||
        engine->config->metered || engine->bandwidth.round_trip < NOTICEABLE_ROUND_TRIP ||
        !origin_lacks_idle_connection(engine->origin))
        return;
    engine->readahead.warming = true;
    probe_reach(engine->origin, opened->url, on_warmed, &engine->readahead);
}

static void on_due(uv_idle_t *due)
{
    struct engine *engine = container_of(due, struct engine, readahead.due);
    struct handle *handle = NULL;

    while ((handle = most_urgent(&engine->readahead)) && link_has_room(engine, handle)) {
        const struct plan *plan = &handle->plan;

        fetch_ahead(handle, plan->filled,
                    MIN(block_count(plan->window_end), plan->filled + request_blocks(engine)));
        warm_connection(engine, handle->opened);
        list_remove(&handle->wanting_link);
        list_append(&engine->readahead.wanting, &handle->wanting_link);
    }
    uv_idle_stop(due);
}

void readahead_soon(struct engine *engine)
{
    if (!list_is_empty(&engine->readahead.wanting))
        uv_idle_start(&engine->readahead.due, on_due);
}

static void review(struct handle *handle)
{
    if (!list_is_linked(&handle->wanting_link) && has_gap(handle))
        list_append(&handle->engine->readahead.wanting, &handle->wanting_link);
    readahead_soon(handle->engine);
}

uint64_t readahead_extend(struct handle *handle, uint64_t first, uint64_t end)
{
    const struct plan *plan = &handle->plan;
    uint64_t window_end = block_count(plan->window_end);

    /* The handle has moved on: another thread reads it elsewhere. */
    if (end < plan->position / BLOCK_BYTES || first > block_count(plan->position))
        return end;
    const struct handle *rival = most_urgent(&handle->engine->readahead);
    bool yields = plan->mode != READER_PLAYING && rival && rival->plan.mode == READER_PLAYING;
    uint64_t most =
        MAX(block_count(plan->burst_end), yields ? 0 : first + request_blocks(handle->engine));

    return MAX(end, MIN(window_end, most));
}

void readahead_note_unfinished(struct open_object *opened, bool failed)
{
    list_for_each(link, &opened->handles) {
        struct handle *handle = container_of(link, struct handle, object_link);

        handle->plan.filled = handle->plan.position / BLOCK_BYTES;
        handle->plan.stalled |= failed;
        review(handle);
    }
}

static uint64_t space_for_windows(const struct handle *handle)
{
    struct engine *engine = handle->engine;
    uint64_t space = engine->writeback.spilled_bytes ? WRITEBACK_SPILL_BYTES / 2 : UINT64_MAX / 2;
    bool contended = clock_seconds() < engine->readahead.contended_at + CONTENDED_SECONDS;

    return handle->opened->object->stream
               ? MIN(space, cache_stream_capacity(engine) /
                                (contended ? CONTENDED_WINDOWS_DIVISOR : WINDOWS_DIVISOR))
               : space;
}

/* When more readers come, a window shrinks by being read: unless paused, it keeps the `fetched`
 * bytes that it has. Meanwhile the newcomers get what is left of twice the space. */
static uint64_t grant_window(struct handle *handle, uint64_t wish, uint64_t fetched)
{
    struct readahead *readahead = &handle->engine->readahead;
    struct plan *plan = &handle->plan;
    uint64_t space = space_for_windows(handle);

    if (!handle->opened->object->stream)
        return MIN(wish, space);
    readahead->wishes = readahead->wishes - plan->wish + wish;
    readahead->grants -= plan->grant;
    plan->wish = wish;

    double part = readahead->wishes > space ? (double)space / (double)readahead->wishes : 1;
    uint64_t share = MIN((uint64_t)((double)wish * part), excess(2 * space, readahead->grants));

    plan->grant = MAX(MIN(wish, MAX(share, LEAST_WINDOW)),
                      plan->mode == READER_PAUSED && part < 1 ? 0 : fetched);
    readahead->grants += plan->grant;
    return plan->grant;
}

static void on_tick(uv_timer_t *tick);

static void start_ticking(struct readahead *readahead)
{
    if (!atomic_exchange(&readahead->ticking, true))
        uv_timer_start(&readahead->tick, on_tick, EVALUATOR_PERIOD_MS, EVALUATOR_PERIOD_MS);
}

static void move_viewer(struct handle *handle, const struct reader *reader, double now)
{
    struct stream *stream = handle->opened->object->stream;
    struct viewer *viewer = &handle->viewer;
    const struct plan *plan = &handle->plan;
    /* A read under way still needs its blocks. */
    uint64_t position = reader->pending ? reader->last_offset : plan->position;
    bool continued = viewer->position >= reader->run.start && viewer->position <= position;
    uint64_t read_from = continued ? viewer->position : reader->last_offset;
    bool left = plan->mode == READER_PAUSED &&
                now - reader->idle_since > handle->engine->config->pbc_period;

    viewer->rate =
        reader->mode == READER_PLAYING ? fmax(reader->rate, 1) : fmax(reader->rate, ASSUMED_RATE);
    viewer->weight = reader->mode == READER_PLAYING && !left ? 1 : UNHURRIED_WEIGHT;
    viewer->end = reader->end;
    if (!handle->viewing) {
        list_append(&handle->engine->readahead.viewing, &handle->viewing_link);
        stream_join(stream, viewer);
        handle->viewing = true;
    }
    stream_move(stream, viewer, read_from, position, plan->window_end);
    if (plan->mode != READER_PAUSED)
        start_ticking(&handle->engine->readahead);
}

void readahead_update(struct handle *handle)
{
    const struct bandwidth *bandwidth = &handle->engine->bandwidth;
    struct plan *plan = &handle->plan;

    pthread_mutex_lock(&handle->lock);
    struct reader reader = handle->reader;
    pthread_mutex_unlock(&handle->lock);

    double now = clock_seconds();
    uint64_t position = reader.run.position;
    uint64_t pipeline = bandwidth_flight_limit(bandwidth) + bandwidth_request_bytes(bandwidth);
    bool sought = reader.seeks != plan->seeks;

    if (sought || position < plan->position || plan->stalled)
        plan->filled = position / BLOCK_BYTES;
    plan->filled = MAX(plan->filled, position / BLOCK_BYTES);
    if (!sought)
        advance_filled(handle);
    plan->stalled &= reader.total.bytes == plan->bytes_read;
    plan->bytes_read = reader.total.bytes;
    plan->seeks = reader.seeks;
    plan->mode = reader_mode(&reader, now);
    plan->rate = reader.rate;
    plan->position = position;
    plan->burst_end = reader_is_starting(&reader) ? reader.run.burst_end : 0;
    bool playing = reader.mode == READER_PLAYING && handle->opened->object->stream;
    bool frugal = handle->engine->config->metered && !playing && !handle->internal;

    plan->window_end =
        position +
        grant_window(handle, frugal ? 0 : reader_window(&reader, pipeline, now),
                     excess(MIN(plan->filled * BLOCK_BYTES, plan->window_end), position));
    /* What lies beyond a window is not held, and may be gone when the window grows again. */
    plan->filled = MIN(plan->filled, block_count(plan->window_end));
    if (handle->opened->object->stream)
        move_viewer(handle, &reader, now);
    if (sought)
        fetch_cancel_unwanted(handle->opened);
    review(handle);
}

static void on_tick(uv_timer_t *tick)
{
    struct engine *engine = container_of(tick, struct engine, readahead.tick);
    struct readahead *readahead = &engine->readahead;

    /* From here on reads send news again, and any reader that moves starts the timer anew. */
    readahead->ticking = false;
    uv_timer_stop(tick);
    if (readahead->urgent_steals != engine->cache.pool.urgent_steals)
        readahead->contended_at = clock_seconds();
    readahead->urgent_steals = engine->cache.pool.urgent_steals;
    list_for_each(link, &readahead->viewing)
        readahead_update(container_of(link, struct handle, viewing_link));
    if (engine->cache.evaluator)
        evaluator_run(engine->cache.evaluator);
}

bool readahead_wants_news(const struct handle *handle)
{
    const struct open_object *opened = handle->opened;

    if (!opened->whole)
        return true;
    return opened->object->stream && (!handle->viewing || !handle->engine->readahead.ticking);
}

void readahead_remove(struct handle *handle)
{
    struct readahead *readahead = &handle->engine->readahead;

    list_remove(&handle->wanting_link);
    if (handle->viewing) {
        list_remove(&handle->viewing_link);
        stream_leave(handle->opened->object->stream, &handle->viewer);
        readahead->wishes -= handle->plan.wish;
        readahead->grants -= handle->plan.grant;
        /* Once more, to take away the priorities that it gave. */
        start_ticking(readahead);
    }
}

void readahead_init(struct engine *engine)
{
    struct readahead *readahead = &engine->readahead;

    readahead->contended_at = -INFINITY;
    list_init(&readahead->wanting);
    list_init(&readahead->viewing);
    list_init(&readahead->throttled);
    uv_idle_init(&engine->loop, &readahead->due);
    uv_timer_init(&engine->loop, &readahead->tick);
}

void readahead_close(struct engine *engine)
{
    uv_close((uv_handle_t *)&engine->readahead.due, NULL);
    uv_close((uv_handle_t *)&engine->readahead.tick, NULL);
}
