#include "engine/file/handle.h"

#include "base/clock.h"
#include "base/memory.h"
#include "engine/fetch/fetch.h"
#include "engine/fetch/open_object.h"
#include "engine/file/estale_retry.h"
#include "engine/state.h"

struct handle *handle_create(struct engine *engine, const struct opening *opening)
{
    struct handle *handle = memory_new(struct handle);

    handle->engine = engine;
    handle->node = node_hold(opening->node);
    handle->caller = opening->caller;
    handle->internal = opening->internal;
    handle->opened_at = clock_seconds();
    handle->opened_ms = clock_wall_ms();
    /* 0 stands for no handle. */
    handle->serial = engine->opens.last_serial = engine->opens.last_serial % UINT32_MAX + 1;
    pthread_mutex_init(&handle->lock, NULL);
    reader_init(&handle->reader, (uint64_t)handle->node->attributes.size, handle->opened_at);
    list_append(&engine->opens.handles, &handle->link);
    return handle;
}

void handle_take(struct handle *handle, struct open_object *opened)
{
    handle->opened = opened;
    handle->whole_blocks = 0;
    handle->filling = false;
    handle->spills_before = opened->spills;
    list_append(&opened->handles, &handle->object_link);
}

void handle_attach(struct handle *handle)
{
    char *url = node_url(&handle->engine->tree, handle->node);

    handle_take(handle,
                open_object_acquire(handle->engine, url, (uint64_t)handle->node->attributes.size,
                                    handle->on_fallback));
    free(url);
}

void handle_detach(struct handle *handle)
{
    struct open_object *opened = handle->opened;

    if (!opened)
        return;
    readahead_remove(handle);
    list_remove(&handle->object_link);
    handle->opened = NULL;
    if (list_is_empty(&opened->handles))
        open_object_abandon(opened);
    else
        fetch_cancel_unwanted(opened);
    open_object_release(opened);
}

void file_close(struct handle *handle)
{
    if (handle->open)
        prefetch_note_close(handle);
    handle_detach(handle);
    list_remove(&handle->link);
    handle->node->paged_handles -= handle->paged;
    if (handle->open && --handle->node->handles == 0 && handle->node->opened) {
        open_object_release(handle->node->opened);
        handle->node->opened = NULL;
    }
    node_release(handle->node);
    pthread_mutex_destroy(&handle->lock);
    free(handle);
}

void file_close_all(struct engine *engine)
{
    list_for_each(link, &engine->opens.handles)
        file_close(container_of(link, struct handle, link));
    estale_retry_clear(&engine->opens);
}
