/* Starting fetches, and cancelling them. */
#include "engine/fetch/fetch.h"

#include "base/clock.h"
#include "base/memory.h"
#include "engine/fetch/inflight.h"
#include "engine/file/handle.h"
#include "engine/state.h"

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
    struct download_order range = {
        .url = opened->url,
        .version = opened->version,
        .bound = opened->phase == OPEN_OBJECT_BOUND,
        .offset = first * BLOCK_BYTES,
        .end = MIN(end * BLOCK_BYTES, size_of(opened)),
    };

    limit_idle_fetches(opened);
    fetch->opened = open_object_hold(opened);
    fetch->linear = opened->linear;
    fetch->position = fetch->linear ? 0 : first;
    fetch->for_playback = for_playback;
    fetch->asked_at = clock_seconds();
    fetch->request =
        upstream_fetch(opened->engine, &range, fetch->linear, fetch_receive_sink(), fetch);
    list_append(&opened->fetches, &fetch->link);
    return fetch;
}

/* Claims the blocks from `first` that nobody has, up to `end` or the first that somebody has. */
static struct fetch *claim_run(const struct handle *handle, uint64_t first, uint64_t end)
{
    struct open_object *opened = handle->opened;
    uint64_t stop = first + 1;

    while (stop < MIN(end, block_count(size_of(opened))) && !fetch_is_covered(opened, stop))
        stop++;

    struct fetch *fetch = find_linear(opened, first);
    if (!fetch)
        fetch = start(opened, first, stop, handle->plan.mode == READER_PLAYING);
    fetch->sponsor = handle->serial;
    fetch->sequential = handle->plan.window_end > handle->plan.position && !handle->plan.burst_end;
    for (uint64_t block = first; block < stop; block++)
        inflight_add(fetch, block);
    inflight_update_flow(fetch);
    return fetch;
}

void fetch_opening(struct handle *handle)
{
    uint64_t bytes =
        handle->engine->config->metered ? 1 : reader_opening_bytes(size_of(handle->opened));
    struct list *fetches = &handle->opened->fetches;
    struct fetch *fetch =
        list_is_empty(fetches) ? claim_run(handle, 0, block_count(bytes)) : fetch_of(fetches->next);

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
           size_of(opened) == reader_opening_bytes(size_of(opened));
}

void fetch_ahead(struct handle *handle, uint64_t first, uint64_t end)
{
    claim_run(handle, first, end);
}

void fetch_demand(struct handle *handle, uint64_t block)
{
    struct fetch *fetch = map_get(&handle->opened->claims, block);

    if (!fetch)
        fetch = claim_run(handle, block, readahead_extend(handle, block, block + 1));
    upstream_hurry(fetch->request);
}

bool fetch_for_reading(struct reading *reading)
{
    struct handle *handle = reading->handle;
    struct open_object *opened = handle->opened;
    uint64_t end = block_count(reading->offset + reading->length);
    bool claimed = false;

    for (uint64_t block = reading->offset / BLOCK_BYTES; block < end; block++) {
        if (!lacks(reading, block))
            continue;
        struct fetch *fetch = map_get(&opened->claims, block);
        if (!fetch) {
            fetch = claim_run(handle, block, readahead_extend(handle, block, end));
            inflight_set_starting(fetch, handle->plan.burst_end > 0);
            claimed = true;
        }
        upstream_hurry(fetch->request);
    }
    return claimed;
}

static bool is_wanted(const struct open_object *opened, uint64_t first, uint64_t end)
{
    list_for_each(link, &opened->handles) {
        const struct plan *plan = &container_of(link, struct handle, object_link)->plan;

        if (plan->position / BLOCK_BYTES < end && first < block_count(plan->window_end))
            return true;
    }
    if (!list_is_empty(&opened->fillers) && opened->engine->dispatcher.count)
        return true;
    list_for_each(link, &opened->reads) {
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
        if (inflight_include(fetch, block) && !is_wanted(fetch->opened, block, block + 1))
            inflight_remove(fetch, block);
}

void fetch_cancel_unwanted(struct open_object *opened)
{
    uint64_t threshold = bandwidth_cancel_threshold(&opened->engine->bandwidth);
    bool closed = list_is_empty(&opened->handles);

    /* Readers that share the kernel's pages seem to seek whenever another has gone ahead. */
    bool shared = !opened->object->stream && opened->handles.next != opened->handles.previous;

    if (opened->phase != OPEN_OBJECT_BOUND || !list_is_empty(&opened->openers) || shared)
        return;
    list_for_each(link, &opened->fetches) {
        struct fetch *fetch = fetch_of(link);
        uint64_t end = fetch->linear ? block_count(size_of(opened)) : fetch->end;
        bool nearly_done = !fetch->asked_at && !fetch->passive &&
                           (end - fetch->position) * BLOCK_BYTES <= threshold;

        /* A linear fetch would otherwise stay paused for ever, unless it has nothing left. */
        if (fetch->linear && !closed)
            drop_unwanted_claims(fetch);
        else if (fetch->linear ? fetch->position < end
                               : !nearly_done && !is_wanted(opened, fetch->position, end))
            inflight_cancel(fetch);
    }
}

void fetch_cancel_all(struct open_object *opened)
{
    list_for_each(link, &opened->fetches)
        inflight_cancel(fetch_of(link));
}
