#include "engine/fetch/readahead.h"

#include "base/block.h"
#include "base/clock.h"
#include "engine/fetch/fetch.h"
#include "engine/fetch/inflight.h"
#include "engine/fetch/writeback.h"
#include "stream/playback_buffer.h"

#include <math.h>

/* Windows get this part of the streams' space; the rest is for the gaps between viewers. While
 * the gaps do not fit, a byte of window costs a download, and windows get less. */
enum { WINDOWS_DIVISOR = 4, CONTENDED_WINDOWS_DIVISOR = 12 };
static const double CONTENDED_SECONDS = 10;
#define LEAST_WINDOW (2 * BLOCK_BYTES)

/* For a reader whose rate is not known, or says nothing about when it needs a block. Its
 * priorities stay within level 1. */
static const double ASSUMED_RATE = 1e6, UNHURRIED_WEIGHT = 0.99 / (POOL_LEVELS - 1);

/* The kernel sends its reads in pairs, so the position may be this far past the one in hand. */
enum { KERNEL_AHEAD_BLOCKS = 2 };

static const double NOTICEABLE_ROUND_TRIP = 0.01;

static struct consumer *wanting_consumer(struct list *link)
{
    return container_of(link, struct consumer, wanting_link);
}

static uint64_t request_blocks(const struct fetcher *fetcher)
{
    return bandwidth_request_bytes(&fetcher->bandwidth) / BLOCK_BYTES;
}

static void advance_filled(struct consumer *consumer)
{
    struct plan *plan = &consumer->plan;

    while (plan->filled < block_count(plan->window_end) &&
           inflight_covers(consumer->opened, plan->filled))
        plan->filled++;
}

/* Whether the gap in the window is worth a request. */
static bool has_gap(struct consumer *consumer)
{
    const struct open_object *opened = consumer->opened;
    struct plan *plan = &consumer->plan;
    uint64_t first = plan->position / BLOCK_BYTES, end = block_count(plan->window_end);

    if (plan->stalled || opened->failure || opened->whole || plan->window_end <= plan->position)
        return false;
    advance_filled(consumer);
    uint64_t worthwhile =
        plan->window_end == open_object_size(opened)
            ? 1
            : playback_buffer_least_request(&consumer->fetcher->bandwidth, end - first);
    return excess(end, plan->filled) >= worthwhile;
}

static double seconds_covered(const struct plan *plan)
{
    return (double)excess(plan->filled * BLOCK_BYTES, plan->position) / fmax(plan->rate, 1);
}

/* The consumer whose window is filled next. Drops those that no longer want anything. */
static struct consumer *most_urgent(struct readahead *readahead)
{
    struct consumer *best = NULL;

    list_for_each(link, &readahead->wanting) {
        struct consumer *consumer = wanting_consumer(link);

        if (!has_gap(consumer))
            list_remove(link);
        else if (!best || (consumer->plan.mode == READER_PLAYING &&
                           (best->plan.mode != READER_PLAYING ||
                            seconds_covered(&consumer->plan) < seconds_covered(&best->plan))))
            best = consumer;
    }
    return best;
}

static bool link_has_room(const struct fetcher *fetcher, const struct consumer *consumer)
{

    if (!upstream_spare_slots(fetcher->upstream) &&
        !fetch_can_join(consumer->opened, consumer->plan.filled))
        return false;
    if (consumer->plan.mode == READER_PLAYING)
        return bandwidth_has_room(&fetcher->bandwidth, fetcher->playback_bytes);
    return bandwidth_has_room(&fetcher->bandwidth, fetcher->bandwidth.in_flight) &&
           !fetcher->starting;
}

/* A seek cancels the read-ahead, which in HTTP/1.1 closes its connections. One more is kept
 * open beside them, so that the seek does not wait for a handshake. */
static void warm_connection(struct fetcher *fetcher, const struct open_object *opened)
{
    if (opened->object->stream && !fetcher->core->config->metered &&
        fetcher->bandwidth.round_trip >= NOTICEABLE_ROUND_TRIP)
        upstream_warm(fetcher->upstream, opened->url);
}

static void on_due(struct deferred *due)
{
    struct fetcher *fetcher = container_of(due, struct fetcher, readahead.due);
    struct consumer *consumer = NULL;

    while ((consumer = most_urgent(&fetcher->readahead)) && link_has_room(fetcher, consumer)) {
        const struct plan *plan = &consumer->plan;

        fetch_run(consumer, plan->filled,
                  MIN(block_count(plan->window_end), plan->filled + request_blocks(fetcher)));
        warm_connection(fetcher, consumer->opened);
        list_remove(&consumer->wanting_link);
        list_append(&fetcher->readahead.wanting, &consumer->wanting_link);
    }
}

static void review(struct consumer *consumer)
{
    if (!list_is_linked(&consumer->wanting_link) && has_gap(consumer))
        list_append(&consumer->fetcher->readahead.wanting, &consumer->wanting_link);
    if (!list_is_empty(&consumer->fetcher->readahead.wanting))
        deferred_soon(&consumer->fetcher->readahead.due);
}

uint64_t readahead_extend(struct consumer *consumer, uint64_t first, uint64_t end)
{
    const struct plan *plan = &consumer->plan;
    uint64_t window_end = block_count(plan->window_end);

    /* The consumer has moved on: another thread reads it elsewhere. */
    if (end + KERNEL_AHEAD_BLOCKS < plan->position / BLOCK_BYTES ||
        first > block_count(plan->position))
        return end;
    const struct consumer *rival = most_urgent(&consumer->fetcher->readahead);
    bool yields = plan->mode != READER_PLAYING && rival && rival->plan.mode == READER_PLAYING;
    uint64_t most =
        MAX(block_count(plan->burst_end), yields ? 0 : first + request_blocks(consumer->fetcher));

    return MAX(end, MIN(window_end, most));
}

void readahead_note_unfinished(struct open_object *opened, bool failed)
{
    list_for_each(link, &opened->consumers) {
        struct consumer *consumer = container_of(link, struct consumer, object_link);

        consumer->plan.filled = consumer->plan.position / BLOCK_BYTES;
        consumer->plan.stalled |= failed;
        review(consumer);
    }
}

bool readahead_is_contended(const struct fetcher *fetcher)
{
    return clock_seconds() < fetcher->readahead.contended_at + CONTENDED_SECONDS;
}

static uint64_t space_for_windows(const struct consumer *consumer)
{
    struct fetcher *fetcher = consumer->fetcher;
    uint64_t space = fetcher->spilled_bytes ? WRITEBACK_SPILL_BYTES / 2 : UINT64_MAX / 2;
    bool contended = readahead_is_contended(fetcher);

    return consumer->opened->object->stream
               ? MIN(space, eviction_stream_capacity(fetcher->cache) /
                                (contended ? CONTENDED_WINDOWS_DIVISOR : WINDOWS_DIVISOR))
               : space;
}

/* When more readers come, a window shrinks by being read: unless paused, it keeps the `fetched`
 * bytes that it has. Meanwhile the newcomers get what is left of twice the space. */
static uint64_t grant_window(struct consumer *consumer, uint64_t wish, uint64_t fetched)
{
    struct readahead *readahead = &consumer->fetcher->readahead;
    struct plan *plan = &consumer->plan;
    uint64_t space = space_for_windows(consumer);

    if (!consumer->opened->object->stream)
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

static void move_viewer(struct consumer *consumer, const struct reader *reader, double now)
{
    struct stream *stream = consumer->opened->object->stream;
    struct viewer *viewer = &consumer->viewer;
    const struct plan *plan = &consumer->plan;
    /* A read under way still needs its blocks. */
    uint64_t position = reader->pending ? reader->last_offset : plan->position;
    bool continued = viewer->position >= reader->run.start && viewer->position <= position;
    uint64_t read_from = continued ? viewer->position : reader->last_offset;
    bool left = plan->mode == READER_PAUSED &&
                now - reader->idle_since > consumer->fetcher->core->config->pbc_period;

    viewer->rate =
        reader->mode == READER_PLAYING ? fmax(reader->rate, 1) : fmax(reader->rate, ASSUMED_RATE);
    viewer->weight = reader->mode == READER_PLAYING && !left ? 1 : UNHURRIED_WEIGHT;
    viewer->end = reader->end;
    if (!consumer->viewing) {
        list_append(&consumer->fetcher->readahead.viewing, &consumer->viewing_link);
        stream_join(stream, viewer);
        consumer->viewing = true;
    }
    stream_move(stream, viewer, read_from, position, plan->window_end);
    if (plan->mode != READER_PAUSED)
        start_ticking(&consumer->fetcher->readahead);
}

/* The window that the reader would get if there were no limit on space. */
static uint64_t wish_of(const struct consumer *consumer, const struct reader *reader, double now)
{
    const struct fetcher *fetcher = consumer->fetcher;
    const struct bandwidth *link = &fetcher->bandwidth;
    bool plays_stream = reader->has_played && consumer->opened->object->stream;

    if (fetcher->core->config->metered && !plays_stream && !consumer->internal)
        return 0;
    return reader_window(
        reader, bandwidth_flight_limit(link) + bandwidth_request_bytes(link),
        playback_buffer_seconds(link, fmax(fetcher->readahead.playing_rate, reader->rate), now),
        now);
}

static void fetch_span(struct consumer *consumer, struct stride_span span)
{
    const struct fetcher *fetcher = consumer->fetcher;

    for (uint64_t block = span.start / BLOCK_BYTES; block < block_count(span.end); block++)
        if (!inflight_covers(consumer->opened, block) && upstream_spare_slots(fetcher->upstream) &&
            fetcher->bandwidth.in_flight < 2 * bandwidth_flight_limit(&fetcher->bandwidth))
            fetch_run(consumer, block, block_count(span.end));
}

struct consumer *readahead_leader(const struct open_object *opened)
{
    struct consumer *leader = NULL;

    if (opened->linear || opened->failure || opened->whole || opened->fetcher->spilled_bytes)
        return NULL;
    list_for_each(link, &opened->consumers) {
        struct consumer *consumer = container_of(link, struct consumer, object_link);
        const struct plan *plan = &consumer->plan;

        if (!plan->stalled && plan->window_end > plan->position &&
            (!leader || plan->filled > leader->plan.filled))
            leader = consumer;
    }
    return leader;
}

void readahead_fetch_beyond(struct consumer *consumer, uint64_t first, uint64_t end)
{
    fetch_span(consumer,
               (struct stride_span){first * BLOCK_BYTES,
                                    MIN(end * BLOCK_BYTES, open_object_size(consumer->opened))});
}

/* Reads ahead of a reader that goes backwards or in strides, which has no run to follow. */
static void follow_stride(struct consumer *consumer, const struct stride *stride)
{
    const struct fetcher *fetcher = consumer->fetcher;
    const struct open_object *opened = consumer->opened;
    struct plan *plan = &consumer->plan;
    uint64_t pipeline =
        MIN(2 * bandwidth_flight_limit(&fetcher->bandwidth), space_for_windows(consumer));
    struct stride_span span;

    plan->foreseen = (struct stride_span){0};
    if (fetcher->core->config->metered || opened->linear || opened->failure || opened->whole ||
        plan->stalled || (stride_is_sparse(stride) && !upstream_invites_guesses(fetcher->upstream)))
        return;
    for (unsigned i = 0; stride_foresee(stride, open_object_size(opened), pipeline, i, &span);
         i++) {
        plan->foreseen = (struct stride_span){i ? MIN(plan->foreseen.start, span.start)
                                                : MIN(stride->start, span.start),
                                              MAX(MAX(plan->foreseen.end, stride->end), span.end)};
        fetch_span(consumer, span);
    }
}

void readahead_update(struct consumer *consumer)
{
    struct plan *plan = &consumer->plan;

    pthread_mutex_lock(&consumer->lock);
    consumer->reader.scale = bandwidth_scale(&consumer->fetcher->bandwidth);
    struct reader reader = consumer->reader;
    pthread_mutex_unlock(&consumer->lock);

    double now = clock_seconds();
    uint64_t position = reader.run.position;

    bool sought = reader.seeks != plan->seeks;

    if (sought || position < plan->position || plan->stalled)
        plan->filled = position / BLOCK_BYTES;
    plan->filled = MAX(plan->filled, position / BLOCK_BYTES);
    if (!sought)
        advance_filled(consumer);
    plan->stalled &= reader.total.bytes == plan->bytes_read;
    plan->bytes_read = reader.total.bytes;
    plan->seeks = reader.seeks;
    plan->mode = reader_mode(&reader, now);
    plan->has_played = reader.has_played;
    plan->rate = reader.rate;
    plan->position = position;
    plan->burst_end = reader_is_starting(&reader) ? reader.run.burst_end : 0;
    /* A player with a large buffer of its own, such as mpv, reads like a copy until that is full.
     */
    plan->patient = reader.has_played || (consumer->opened->object->summary.media &&
                                          reader_is_steady(&reader) && !consumer->internal);
    plan->window_end =
        position +
        grant_window(consumer, wish_of(consumer, &reader, now),
                     excess(MIN(plan->filled * BLOCK_BYTES, plan->window_end), position));
    /* What lies beyond a window is not held, and may be gone when the window grows again. */
    plan->filled = MIN(plan->filled, block_count(plan->window_end));
    if (consumer->opened->object->stream)
        move_viewer(consumer, &reader, now);
    follow_stride(consumer, &reader.stride);
    if (sought)
        inflight_cancel_unwanted(consumer->opened);
    review(consumer);
}

static void on_tick(uv_timer_t *tick)
{
    struct fetcher *fetcher = container_of(tick, struct fetcher, readahead.tick);
    struct readahead *readahead = &fetcher->readahead;

    /* The timer goes on only if some reader is not paused. Otherwise the next read starts it. */
    readahead->ticking = false;
    uv_timer_stop(tick);
    if (readahead->urgent_steals != fetcher->cache->pool.urgent_steals)
        readahead->contended_at = clock_seconds();
    readahead->urgent_steals = fetcher->cache->pool.urgent_steals;
    readahead->playing_rate = 0;
    list_for_each(link, &readahead->viewing) {
        const struct plan *plan = &container_of(link, struct consumer, viewing_link)->plan;

        readahead->playing_rate += plan->mode == READER_PLAYING ? plan->rate : 0;
    }
    list_for_each(link, &readahead->viewing)
        readahead_update(container_of(link, struct consumer, viewing_link));
    if (fetcher->cache->evaluator)
        evaluator_run(fetcher->cache->evaluator);
}

bool readahead_wants_news(const struct consumer *consumer)
{
    const struct open_object *opened = consumer->opened;

    return !opened->whole || (opened->object->stream &&
                              (!consumer->viewing || !consumer->fetcher->readahead.ticking));
}

void readahead_remove(struct consumer *consumer)
{
    struct readahead *readahead = &consumer->fetcher->readahead;

    list_remove(&consumer->wanting_link);
    if (consumer->viewing) {
        list_remove(&consumer->viewing_link);
        stream_leave(consumer->opened->object->stream, &consumer->viewer);
        readahead->wishes -= consumer->plan.wish;
        readahead->grants -= consumer->plan.grant;
        /* One more tick takes away the priorities that the viewer gave to blocks. */
        start_ticking(readahead);
    }
}

void readahead_init(struct fetcher *fetcher)
{
    struct readahead *readahead = &fetcher->readahead;

    readahead->contended_at = -INFINITY;
    list_init(&readahead->wanting);
    list_init(&readahead->viewing);
    deferred_init(&readahead->due, &fetcher->core->loop, on_due);
    uv_timer_init(&fetcher->core->loop, &readahead->tick);
}
