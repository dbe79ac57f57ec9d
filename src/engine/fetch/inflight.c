#include "engine/fetch/inflight.h"

#include "base/clock.h"

#include <stdlib.h>

bool inflight_covers(const struct open_object *opened, uint64_t block)
{
    return blockfile_place(opened->blocks, block) != BLOCK_ABSENT ||
           map_get(&opened->claims, block);
}

void inflight_set_starting(struct fetch *fetch, bool starting)
{
    struct fetcher *fetcher = fetch->opened->fetcher;

    starting &= !fetch->passive;
    fetcher->starting = fetcher->starting - fetch->starting + starting;
    fetch->starting = starting;
}

void inflight_update_flow(struct fetch *fetch)
{
    struct open_object *opened = fetch->opened;
    bool runs_on = fetch->position < fetch->run_until &&
                   eviction_has_free_space(opened->fetcher->cache, opened->object, BLOCK_BYTES);
    bool idle = fetch->linear && !fetch->claims && !runs_on &&
                fetch->position >= opened->compare_end &&
                fetch->position < block_count(open_object_size(opened));

    if (!fetch->claims)
        inflight_set_starting(fetch, false);
    if (fetch->request)
        upstream_pause(fetch->request, idle || list_is_linked(&fetch->throttled_link));
}

/* Counts the bytes as in flight, or no longer. */
static void count_in_flight(const struct fetch *fetch, uint64_t bytes, bool flying)
{
    struct fetcher *fetcher = fetch->opened->fetcher;

    if (flying)
        bandwidth_expect(&fetcher->bandwidth, bytes, clock_seconds());
    else
        bandwidth_settle(&fetcher->bandwidth, bytes);
    if (fetch->for_playback)
        fetcher->playback_bytes += flying ? bytes : -bytes;
}

static void wake_readahead(struct fetcher *fetcher)
{
    if (!list_is_empty(&fetcher->readahead.wanting))
        deferred_soon(&fetcher->readahead.due);
}

void inflight_set_passive(struct fetch *fetch, bool passive)
{
    fetch->passive = passive;
    if (fetch->claims)
        count_in_flight(fetch, fetch->claimed_bytes, !passive);
    inflight_set_starting(fetch, false);
    wake_readahead(fetch->opened->fetcher);
}

void inflight_add(struct fetch *fetch, uint64_t block)
{
    struct open_object *opened = fetch->opened;
    uint64_t bytes = block_length(open_object_size(opened), block);

    fetch->claimed_bytes += bytes;
    fetch->first = fetch->claims ? MIN(fetch->first, block) : block;
    fetch->end = fetch->claims ? MAX(fetch->end, block + 1) : block + 1;
    fetch->claims++;
    map_put(&opened->claims, block, fetch);
    if (!fetch->passive)
        count_in_flight(fetch, bytes, true);
    if (opened->object->stream)
        stream_set_state(opened->object->stream, block, BLOCK_RESERVED);
}

void inflight_remove(struct fetch *fetch, uint64_t block)
{
    struct open_object *opened = fetch->opened;
    struct fetcher *fetcher = opened->fetcher;
    uint64_t bytes = block_length(open_object_size(opened), block);

    fetch->claimed_bytes -= bytes;
    fetch->claims--;
    map_remove(&opened->claims, block);
    if (!fetch->passive)
        count_in_flight(fetch, bytes, false);
    if (opened->object->stream)
        stream_set_state(opened->object->stream, block, BLOCK_INVALID);
    inflight_update_flow(fetch);
    wake_readahead(fetcher);
}

bool inflight_include(const struct fetch *fetch, uint64_t block)
{
    return map_get(&fetch->opened->claims, block) == fetch;
}

void inflight_destroy(struct fetch *fetch)
{
    struct open_object *opened = fetch->opened;

    free(fetch->piece);
    free(fetch);
    open_object_release(opened);
}

void inflight_withdraw(struct fetch *fetch)
{
    fetch->request = NULL;
    for (uint64_t block = fetch->first; fetch->claims; block++)
        if (inflight_include(fetch, block))
            inflight_remove(fetch, block);
    list_remove(&fetch->link);
    list_remove(&fetch->throttled_link);
    wake_readahead(fetch->opened->fetcher);
}

void inflight_cancel(struct fetch *fetch)
{
    upstream_cancel(fetch->request);
    inflight_withdraw(fetch);
    if (!fetch->receiving)
        inflight_destroy(fetch);
}

static bool is_wanted(const struct open_object *opened, uint64_t first, uint64_t end)
{
    list_for_each(link, &opened->consumers) {
        const struct plan *plan = &container_of(link, struct consumer, object_link)->plan;

        if ((plan->position / BLOCK_BYTES < end && first < block_count(plan->window_end)) ||
            (plan->foreseen.start / BLOCK_BYTES < end && first < block_count(plan->foreseen.end)))
            return true;
    }
    if (!list_is_empty(&opened->fillers))
        return true;
    list_for_each(link, &opened->reads) {
        const struct pending_read *pending = pending_read_of(link);

        if (pending->offset / BLOCK_BYTES < end &&
            first < block_count(pending->offset + pending->length))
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

void inflight_cancel_unwanted(struct open_object *opened)
{
    uint64_t threshold = bandwidth_cancel_threshold(&opened->fetcher->bandwidth);
    bool closed = list_is_empty(&opened->consumers);

    /* Readers that share the kernel's pages seem to seek whenever another has gone ahead. */
    bool shared = !opened->object->stream && opened->consumers.next != opened->consumers.previous;

    if (opened->phase != OPEN_OBJECT_BOUND || !list_is_empty(&opened->openers) || shared)
        return;
    list_for_each(link, &opened->fetches) {
        struct fetch *fetch = fetch_of(link);
        uint64_t end = fetch->linear ? block_count(open_object_size(opened)) : fetch->end;
        bool nearly_done = !fetch->asked_at && !fetch->passive &&
                           (end - fetch->position) * BLOCK_BYTES <= threshold;

        /* A linear fetch is kept, paused, while a reader may come back to it. */
        if (fetch->linear && !closed)
            drop_unwanted_claims(fetch);
        else if (fetch->linear ? fetch->position < end
                               : !nearly_done && !is_wanted(opened, fetch->position, end))
            inflight_cancel(fetch);
    }
}

void inflight_cancel_all(struct open_object *opened)
{
    list_for_each(link, &opened->fetches)
        inflight_cancel(fetch_of(link));
}

/* Downloads stop while this much waits for the disk, until half of it has gone. Waiting blocks
 * cannot be stolen, so they are also kept to a small part of the cache. */
static uint64_t most_backlog(const struct fetcher *fetcher)
{
    return MIN(4 * MIB, fetcher->core->config->cache_size / 8);
}

void inflight_note_queued(struct fetch *fetch)
{
    struct fetcher *fetcher = fetch->opened->fetcher;

    if (store_backlog(fetcher->core->store) > most_backlog(fetcher) &&
        !list_is_linked(&fetch->throttled_link))
        list_append(&fetcher->throttled, &fetch->throttled_link);
    inflight_update_flow(fetch);
}

void inflight_note_written(struct fetcher *fetcher)
{
    if (store_backlog(fetcher->core->store) > most_backlog(fetcher) / 2)
        return;
    for (struct list *link; (link = list_pop(&fetcher->throttled));)
        inflight_update_flow(container_of(link, struct fetch, throttled_link));
}
