#include "engine/fetch/fetch.h"

#include "base/clock.h"
#include "base/memory.h"
#include "engine/fetch/inflight.h"
#include "engine/fetch/readahead.h"
#include "stream/media.h"

/* Paused linear fetches that one file keeps for readers that may come back to them. */
enum { MOST_IDLE_FETCHES = 3 };

/* The linear fetch that will reach `block` soonest, or NULL. */
static struct fetch *find_linear(const struct open_object *opened, uint64_t block)
{
    struct fetch *best = NULL;

    list_for_each(link, &opened->fetches) {
        struct fetch *fetch = fetch_of(link);

        if (fetch->linear && fetch->position <= block &&
            (!best || fetch->position > best->position))
            best = fetch;
    }
    return best;
}

bool fetch_can_join(const struct open_object *opened, uint64_t block)
{
    return find_linear(opened, block) != NULL;
}

static void limit_idle_fetches(struct open_object *opened)
{
    unsigned idle = 0;

    list_for_each(link, &opened->fetches)
        idle += fetch_of(link)->linear && !fetch_of(link)->claims;
    list_for_each(link, &opened->fetches) {
        if (idle > MOST_IDLE_FETCHES && fetch_of(link)->linear && !fetch_of(link)->claims) {
            inflight_cancel(fetch_of(link));
            idle--;
        }
    }
}

/* `plan` is NULL for a guess. */
static struct fetch *start(struct open_object *opened, uint64_t first, uint64_t end,
                           const struct plan *plan)
{
    struct fetch *fetch = memory_new(struct fetch);
    struct upstream_request pattern = {UPSTREAM_FETCH,
                                       opened->version,
                                       .bound = opened->phase == OPEN_OBJECT_BOUND,
                                       .cached_age = INFINITY,
                                       .offset = first * BLOCK_BYTES,
                                       .end = MIN(end * BLOCK_BYTES, open_object_size(opened)),
                                       .linear = opened->linear,
                                       .patient = plan && plan->patient,
                                       .giver = opened->giver,
                                       .sink = &FETCH_RECEIVE_SINK};

    limit_idle_fetches(opened);
    fetch->opened = open_object_hold(opened);
    fetch->linear = opened->linear;
    fetch->position = fetch->linear ? 0 : first;
    fetch->for_playback = plan && plan->mode == READER_PLAYING;
    fetch->asked_at = clock_seconds();
    fetch->request =
        upstream_ask(opened->fetcher->upstream, opened->url, &pattern, fetch_receive_done, fetch);
    list_append(&opened->fetches, &fetch->link);
    return fetch;
}

static uint64_t end_of_gap(const struct open_object *opened, uint64_t first, uint64_t end)
{
    uint64_t stop = first + 1;

    while (stop < MIN(end, block_count(open_object_size(opened))) && !inflight_covers(opened, stop))
        stop++;
    return stop;
}

struct fetch *fetch_run(const struct consumer *consumer, uint64_t first, uint64_t end)
{
    struct open_object *opened = consumer->opened;
    uint64_t stop = end_of_gap(opened, first, end);
    struct fetch *fetch = find_linear(opened, first);

    if (!fetch)
        fetch = start(opened, first, stop, &consumer->plan);
    fetch->sponsor = consumer->serial;
    fetch->sequential =
        consumer->plan.window_end > consumer->plan.position && !consumer->plan.burst_end;
    for (uint64_t block = first; block < stop; block++)
        inflight_add(fetch, block);
    inflight_update_flow(fetch);
    return fetch;
}

/* Most opens of media are a scanner's, so theirs does not grow with the link. */
static uint64_t opening_bytes(const struct open_object *opened)
{
    const struct fetcher *fetcher = opened->fetcher;
    double scale = media_is_recognised(opened->url, "")
                       ? 1
                       : fmax(bandwidth_scale(&fetcher->bandwidth) / 2, 1);
    double size = (double)open_object_size(opened);

    if (fetcher->core->config->metered)
        return 1;
    return (uint64_t)ceil(scale * (double)reader_opening_bytes((uint64_t)ceil(size / scale)));
}

void fetch_opening(struct consumer *consumer)
{
    uint64_t bytes = opening_bytes(consumer->opened);
    struct list *fetches = &consumer->opened->fetches;
    struct fetch *fetch = list_is_empty(fetches) ? fetch_run(consumer, 0, block_count(bytes))
                                                 : fetch_of(fetches->next);

    if (consumer->internal)
        return;
    inflight_set_starting(fetch, true);
    upstream_hurry(fetch->request);
}

void fetch_guess(struct open_object *opened, uint64_t first, uint64_t end)
{
    while (first < end && inflight_covers(opened, first))
        first++;
    if (first == end)
        return;
    uint64_t stop = end_of_gap(opened, first, end);
    struct fetch *fetch = start(opened, first, stop, NULL);

    fetch->guessed = true;
    opened->object->guessed |= opened->phase == OPEN_OBJECT_UNBOUND;
    for (uint64_t block = first; block < stop; block++)
        inflight_add(fetch, block);
}

bool fetch_is_opening(const struct open_object *opened)
{
    const struct fetch *first =
        list_is_empty(&opened->fetches) ? NULL : fetch_of(opened->fetches.next);

    return first && first->guessed && !first->linear &&
           open_object_size(opened) == reader_opening_bytes(open_object_size(opened));
}

void fetch_demand(struct consumer *consumer, uint64_t block)
{
    struct fetch *fetch = map_get(&consumer->opened->claims, block);

    if (!fetch)
        fetch = fetch_run(consumer, block, readahead_extend(consumer, block, block + 1));
    upstream_hurry(fetch->request);
}

/* The fetch that a withheld block waits for. */
static struct fetch *comparing_fetch(const struct consumer *consumer)
{
    struct open_object *opened = consumer->opened;
    struct fetch *fetch = find_linear(opened, opened->compare_end - 1);

    return fetch ? fetch : start(opened, 0, opened->compare_end, &consumer->plan);
}

bool fetch_for_read(struct consumer *consumer, const struct pending_read *pending)
{
    struct open_object *opened = consumer->opened;
    uint64_t end = block_count(pending->offset + pending->length);
    bool claimed = false;

    for (uint64_t block = pending->offset / BLOCK_BYTES; block < end; block++) {
        if (!lacks(pending, block))
            continue;
        struct fetch *fetch = map_get(&opened->claims, block);
        if (!fetch && opened->compare_end && inflight_covers(opened, block)) {
            fetch = comparing_fetch(consumer);
        } else if (!fetch) {
            fetch = fetch_run(consumer, block, readahead_extend(consumer, block, end));
            inflight_set_starting(fetch, consumer->plan.burst_end > 0);
            claimed = true;
        }
        upstream_hurry(fetch->request);
    }
    return claimed;
}
