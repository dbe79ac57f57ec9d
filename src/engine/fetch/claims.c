#include "engine/fetch/claims.h"

#include "base/clock.h"
#include "engine/state.h"

#include <stdlib.h>

bool fetch_is_covered(const struct content *content, uint64_t block)
{
    return blockfile_place(content->blocks, block) != BLOCK_ABSENT ||
           map_get(&content->claims, block);
}

void claims_set_starting(struct fetch *fetch, bool starting)
{
    struct schedule *schedule = &fetch->content->engine->schedule;

    starting &= !fetch->passive;
    schedule->starting = schedule->starting - fetch->starting + starting;
    fetch->starting = starting;
}

void claims_update_flow(struct fetch *fetch)
{
    struct content *content = fetch->content;
    bool runs_on = fetch->position < fetch->run_until &&
                   catalog_has_free_space(content->engine, content->object, BLOCK_BYTES);
    bool idle = fetch->linear && !fetch->claims && !runs_on &&
                fetch->position < block_count(size_of(content));

    if (!fetch->claims)
        claims_set_starting(fetch, false);
    if (fetch->order)
        order_pause(fetch->order, idle || list_is_linked(&fetch->throttled_link));
}

static void enter_link(const struct fetch *fetch, uint64_t bytes)
{
    struct engine *engine = fetch->content->engine;

    link_expect(&engine->link, bytes, clock_seconds());
    engine->schedule.playback_bytes += fetch->for_playback ? bytes : 0;
}

static void leave_link(const struct fetch *fetch, uint64_t bytes)
{
    struct engine *engine = fetch->content->engine;

    link_settle(&engine->link, bytes, clock_seconds());
    engine->schedule.playback_bytes -= fetch->for_playback ? bytes : 0;
}

void claims_set_passive(struct fetch *fetch, bool passive)
{
    fetch->passive = passive;
    if (fetch->claims)
        (passive ? leave_link : enter_link)(fetch, fetch->claims * BLOCK_BYTES);
    claims_set_starting(fetch, false);
    schedule_soon(fetch->content->engine);
}

void claims_add(struct fetch *fetch, uint64_t block)
{
    struct content *content = fetch->content;

    fetch->first = fetch->claims ? MIN(fetch->first, block) : block;
    fetch->end = fetch->claims ? MAX(fetch->end, block + 1) : block + 1;
    fetch->claims++;
    map_put(&content->claims, block, fetch);
    if (!fetch->passive)
        enter_link(fetch, BLOCK_BYTES);
    if (content->object->stream)
        stream_set_state(content->object->stream, block, BLOCK_RESERVED);
}

void claims_remove(struct fetch *fetch, uint64_t block)
{
    struct content *content = fetch->content;
    struct engine *engine = content->engine;

    fetch->claims--;
    map_remove(&content->claims, block);
    if (!fetch->passive)
        leave_link(fetch, BLOCK_BYTES);
    if (content->object->stream)
        stream_set_state(content->object->stream, block, BLOCK_INVALID);
    claims_update_flow(fetch);
    schedule_soon(engine);
}

bool claims_include(const struct fetch *fetch, uint64_t block)
{
    return map_get(&fetch->content->claims, block) == fetch;
}

void claims_destroy(struct fetch *fetch)
{
    struct content *content = fetch->content;

    free(fetch->piece);
    free(fetch);
    content_release(content);
}

void claims_withdraw(struct fetch *fetch)
{
    fetch->order = NULL;
    for (uint64_t block = fetch->first; fetch->claims; block++)
        if (claims_include(fetch, block))
            claims_remove(fetch, block);
    list_remove(&fetch->link);
    list_remove(&fetch->throttled_link);
    schedule_soon(fetch->content->engine);
}

void claims_cancel(struct fetch *fetch)
{
    order_cancel(fetch->order);
    claims_withdraw(fetch);
    if (!fetch->receiving)
        claims_destroy(fetch);
}
