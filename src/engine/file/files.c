#include "engine/file/files.h"

#include "base/memory.h"
#include "engine/fetch/open_object.h"
#include "engine/file/estale_retry.h"
#include "engine/file/next_track.h"

#include <math.h>

struct handle *handle_create(struct files *files, const struct opening *opening)
{
    struct handle *handle = memory_new(struct handle);
    struct consumer *consumer = &handle->consumer;

    handle->files = files;
    handle->node = node_hold(opening->node);
    handle->caller = opening->caller;
    handle->starved_at = -INFINITY;
    list_append(&files->handles, &handle->link);
    consumer->fetcher = files->fetcher;
    consumer->internal = opening->kind == OPEN_INTERNAL;
    /* 0 stands for no consumer. */
    consumer->serial = files->last_serial = files->last_serial % UINT32_MAX + 1;
    pthread_mutex_init(&consumer->lock, NULL);
    reader_init(&consumer->reader, (uint64_t)handle->node->attributes.size, opening->started_at);
    return handle;
}

void handle_attach(struct handle *handle, struct open_object *opened)
{
    consumer_detach(&handle->consumer);
    consumer_attach(&handle->consumer, opened);
    handle->whole_blocks = 0;
    handle->spills_before = opened->spills;
}

static bool has_been_read(struct handle *handle)
{
    pthread_mutex_lock(&handle->consumer.lock);
    bool read = handle->consumer.reader.total.bytes > 0;

    pthread_mutex_unlock(&handle->consumer.lock);
    return read;
}

void file_close(struct handle *handle)
{
    if (handle->open)
        prefetch_note_close(handle);
    next_track_stop(handle);
    consumer_detach(&handle->consumer);
    list_remove(&handle->link);
    /* A read shows that the kernel completed the open, and so dropped the older version's pages. */
    if (handle->open && has_been_read(handle))
        handle->node->drops_pages = false;
    if (handle->open && --handle->node->handles == 0 && handle->node->opened) {
        open_object_release(handle->node->opened);
        handle->node->opened = NULL;
        passthrough_note_unopened(handle->files, handle->node);
    }
    node_release(handle->node);
    pthread_mutex_destroy(&handle->consumer.lock);
    free(handle);
}

void files_init(struct files *files, struct tree *tree)
{
    *files = (struct files){tree->core, tree->upstream, tree->cache, tree->fetcher, .tree = tree};
    list_init(&files->handles);
    access_history_open(files);
    interrupted_init(files);
    passthrough_init(files);
    prefetch_init(files);
}

void files_close(struct files *files)
{
    access_history_close(files);
    interrupted_close(files);
    list_for_each(link, &files->handles)
        file_close(container_of(link, struct handle, link));
    passthrough_close(files);
    estale_retry_clear(files);
    prefetch_close(files);
}
