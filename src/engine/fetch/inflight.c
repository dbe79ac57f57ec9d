#include "engine/fetch/inflight.h"

#include "base/clock.h"
#include "engine/state.h"

#include <stdlib.h>

bool fetch_is_covered(const struct open_object *opened, uint64_t block)
{
    return blockfile_place(opened->blocks, block) != BLOCK_ABSENT ||
           map_get(&opened->claims, block);
}

void inflight_set_starting(struct fetch *fetch, bool starting)
{
    struct readahead *readahead = &fetch->opened->engine->readahead;

    starting &= !fetch->passive;
    readahead->starting = readahead->starting - fetch->starting + starting;
    fetch->starting = starting;
}

void inflight_update_flow(struct fetch *fetch)
{
    struct open_object *opened = fetch->opened;
    bool runs_on = fetch->position < fetch->run_until &&
                   cache_has_free_space(opened->engine, opened->object, BLOCK_BYTES);
    bool idle = fetch->linear && !fetch->claims && !runs_on &&
                fetch->position < block_count(size_of(opened));

    if (!fetch->claims)
        inflight_set_starting(fetch, false);
    if (fetch->request)
        upstream_pause(fetch->request, idle || list_is_linked(&fetch->throttled_link));
}

static void enter_link(const struct fetch *fetch, uint64_t bytes)
{
    struct engine *engine = fetch->opened->engine;

    bandwidth_expect(&engine->bandwidth, bytes, clock_seconds());
    engine->readahead.playback_bytes += fetch->for_playback ? bytes : 0;
}

static void leave_link(const struct fetch *fetch, uint64_t bytes)
{
    struct engine *engine = fetch->opened->engine;

    bandwidth_settle(&engine->bandwidth, bytes, clock_seconds());
    engine->readahead.playback_bytes -= fetch->for_playback ? bytes : 0;
}

void inflight_set_passive(struct fetch *fetch, bool passive)
{
    fetch->passive = passive;
    if (fetch->claims)
        (passive ? leave_link : enter_link)(fetch, fetch->claims * BLOCK_BYTES);
    inflight_set_starting(fetch, false);
    readahead_soon(fetch->opened->engine);
}

void inflight_add(struct fetch *fetch, uint64_t block)
{
    struct open_object *opened = fetch->opened;

    fetch->first = fetch->claims ? MIN(fetch->first, block) : block;
    fetch->end = fetch->claims ? MAX(fetch->end, block + 1) : block + 1;
    fetch->claims++;
    map_put(&opened->claims, block, fetch);
    if (!fetch->passive)
        enter_link(fetch, BLOCK_BYTES);
    if (opened->object->stream)
        stream_set_state(opened->object->stream, block, BLOCK_RESERVED);
}

void inflight_remove(struct fetch *fetch, uint64_t block)
{
    struct open_object *opened = fetch->opened;
    struct engine *engine = opened->engine;

    fetch->claims--;
    map_remove(&opened->claims, block);
    if (!fetch->passive)
        leave_link(fetch, BLOCK_BYTES);
    if (opened->object->stream)
        stream_set_state(opened->object->stream, block, BLOCK_INVALID);
    inflight_update_flow(fetch);
    readahead_soon(engine);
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
    readahead_soon(fetch->opened->engine);
}

void inflight_cancel(struct fetch *fetch)
{
    upstream_cancel(fetch->request);
    inflight_withdraw(fetch);
    if (!fetch->receiving)
        inflight_destroy(fetch);
}
