/* Starting fetches, and cancelling them. */
#include "engine/fetch/fetch.h"

#include "base/clock.h"
#include "base/memory.h"
#include "engine/fetch/claims.h"
#include "engine/file/handle.h"
#include "engine/state.h"

/* Paused linear fetches that one file keeps for readers that may come back to them. */
enum { MOST_IDLE_FETCHES = 3 };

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
            claims_cancel(fetch_of(link));
            idle--;
        }
    }
}

static struct fetch *start(struct content *content, uint64_t first, uint64_t end, bool for_playback)
{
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
    fetch->for_playback = for_playback;
    fetch->asked_at = clock_seconds();
    fetch->order = order_fetch(content->engine, &order, fetch->linear, arrival_sink(), fetch);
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
        fetch = start(content, first, stop, handle->plan.mode == READER_PLAYING);
    fetch->sponsor = handle->serial;
    fetch->sequential = handle->plan.window_end > handle->plan.position && !handle->plan.burst_end;
    for (uint64_t block = first; block < stop; block++)
        claims_add(fetch, block);
    claims_update_flow(fetch);
    return fetch;
}

void fetch_opening(struct handle *handle)
{
    uint64_t bytes =
        handle->engine->config->metered ? 1 : reader_opening_bytes(size_of(handle->content));
    struct list *fetches = &handle->content->fetches;
    struct fetch *fetch =
        list_is_empty(fetches) ? claim_run(handle, 0, block_count(bytes)) : fetch_of(fetches->next);

    claims_set_starting(fetch, true);
    order_hurry(fetch->order);
}

void fetch_guess(struct content *content, uint64_t end)
{
    struct fetch *fetch = start(content, 0, end, false);

    fetch->guessed = content->object->guessed = true;
    for (uint64_t block = 0; block < end; block++)
        claims_add(fetch, block);
}

bool fetch_is_opening(const struct content *content)
{
    const struct fetch *first =
        list_is_empty(&content->fetches) ? NULL : fetch_of(content->fetches.next);

    return first && first->guessed && !first->linear &&
           size_of(content) == reader_opening_bytes(size_of(content));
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
    order_hurry(fetch->order);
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
            claims_set_starting(fetch, handle->plan.burst_end > 0);
            claimed = true;
        }
        order_hurry(fetch->order);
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
    if (!list_is_empty(&content->fillers) && content->engine->supply.count)
        return true;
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
        if (claims_include(fetch, block) && !is_wanted(fetch->content, block, block + 1))
            claims_remove(fetch, block);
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
        bool nearly_done = !fetch->asked_at && !fetch->passive &&
                           (end - fetch->position) * BLOCK_BYTES <= threshold;

        /* A linear fetch would otherwise stay paused for ever, unless it has nothing left. */
        if (fetch->linear && !closed)
            drop_unwanted_claims(fetch);
        else if (fetch->linear ? fetch->position < end
                               : !nearly_done && !is_wanted(content, fetch->position, end))
            claims_cancel(fetch);
    }
}

void fetch_cancel_all(struct content *content)
{
    list_for_each(link, &content->fetches)
        claims_cancel(fetch_of(link));
}
