#include "engine/fetch/fetch.h"

#include "base/clock.h"
#include "base/memory.h"
#include "engine/fetch/inflight.h"
#include "engine/fetch/readahead.h"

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

static struct fetch *start(struct open_object *opened, uint64_t first, uint64_t end,
                           bool for_playback)
{
    struct fetch *fetch = memory_new(struct fetch);
    struct upstream_request pattern = {UPSTREAM_FETCH,
                                       opened->version,
                                       .bound = opened->phase == OPEN_OBJECT_BOUND,
                                       .cached_age = INFINITY,
                                       .offset = first * BLOCK_BYTES,
                                       .end = MIN(end * BLOCK_BYTES, open_object_size(opened)),
                                       .linear = opened->linear,
                                       .sink = &FETCH_RECEIVE_SINK};

    limit_idle_fetches(opened);
    fetch->opened = open_object_hold(opened);
    fetch->linear = opened->linear;
    fetch->position = fetch->linear ? 0 : first;
    fetch->for_playback = for_playback;
    fetch->asked_at = clock_seconds();
    fetch->request =
        upstream_ask(opened->fetcher->upstream, opened->url, &pattern, fetch_receive_done, fetch);
    list_append(&opened->fetches, &fetch->link);
    return fetch;
}

struct fetch *fetch_run(const struct consumer *consumer, uint64_t first, uint64_t end)
{
    struct open_object *opened = consumer->opened;
    uint64_t stop = first + 1;

    while (stop < MIN(end, block_count(open_object_size(opened))) && !inflight_covers(opened, stop))
        stop++;

    struct fetch *fetch = find_linear(opened, first);
    if (!fetch)
        fetch = start(opened, first, stop, consumer->plan.mode == READER_PLAYING);
    fetch->sponsor = consumer->serial;
    fetch->sequential =
        consumer->plan.window_end > consumer->plan.position && !consumer->plan.burst_end;
    for (uint64_t block = first; block < stop; block++)
        inflight_add(fetch, block);
    inflight_update_flow(fetch);
    return fetch;
}

void fetch_opening(struct consumer *consumer)
{
    uint64_t bytes = consumer->fetcher->core->config->metered
                         ? 1
                         : reader_opening_bytes(open_object_size(consumer->opened));
    struct list *fetches = &consumer->opened->fetches;
    struct fetch *fetch = list_is_empty(fetches) ? fetch_run(consumer, 0, block_count(bytes))
                                                 : fetch_of(fetches->next);

    inflight_set_starting(fetch, true);
    upstream_hurry(fetch->request);
}

void fetch_guess(struct open_object *opened, uint64_t end)
{
    struct fetch *fetch = start(opened, 0, end, false);

    fetch->guessed = opened->object->guessed = true;
    for (uint64_t block = 0; block < end; block++)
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

bool fetch_for_read(struct consumer *consumer, const struct pending_read *pending)
{
    struct open_object *opened = consumer->opened;
    uint64_t end = block_count(pending->offset + pending->length);
    bool claimed = false;

    for (uint64_t block = pending->offset / BLOCK_BYTES; block < end; block++) {
        if (!lacks(pending, block))
            continue;
        struct fetch *fetch = map_get(&opened->claims, block);
        if (!fetch) {
            fetch = fetch_run(consumer, block, readahead_extend(consumer, block, end));
            inflight_set_starting(fetch, consumer->plan.burst_end > 0);
            claimed = true;
        }
        upstream_hurry(fetch->request);
    }
    return claimed;
}
