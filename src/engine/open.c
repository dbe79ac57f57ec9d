/* Opening a file: matching its node with a content of the same version. */
#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "engine/content.h"
#include "engine/fetch.h"
#include "engine/folder.h"
#include "engine/handle.h"
#include "engine/inspect.h"
#include "engine/recorder.h"
#include "engine/state.h"

#include <errno.h>
#include <string.h>

/* From the steps of an open: the content has failed, so take the next one. */
enum { START_OVER = 1 };

/* A retry does not ask the origin what its first try has, within this time. */
enum { JUST_ASKED_MS = 2000 };

/* The kernel's second try can be held up by a lookup, but not for longer than this. */
static const double BOUNCE_SECONDS = 60;

/* Whether this open is the kernel's one retry after ESTALE. */
static bool take_bounce(struct opens *opens, const struct opening *opening)
{
    double now = clock_seconds();
    bool found = false;

    for (size_t i = 0; i < opens->bounce_count;) {
        const struct bounce *bounce = &opens->bounces[i];
        bool ours =
            !found && bounce->caller == opening->caller && bounce->number == opening->node->number;

        found |= ours;
        /* Callers outside our namespace of process ids are all 0, and must share. */
        if ((ours && opening->caller) || now > bounce->at + BOUNCE_SECONDS)
            opens->bounces[i] = opens->bounces[--opens->bounce_count];
        else
            i++;
    }
    return found;
}

static void note_bounce(struct opens *opens, const struct opening *opening)
{
    opens->bounces = memory_grow(opens->bounces, &opens->bounce_capacity, opens->bounce_count + 1,
                                 sizeof(*opens->bounces));
    opens->bounces[opens->bounce_count++] =
        (struct bounce){opening->caller, opening->node->number, clock_seconds()};
}

static struct handle *create_handle(struct engine *engine, const struct opening *opening)
{
    struct handle *handle = memory_new(struct handle);

    handle->engine = engine;
    handle->node = node_hold(opening->node);
    handle->caller = opening->caller;
    handle->opened_at = clock_seconds();
    /* 0 stands for no handle. */
    handle->serial = engine->opens.last_serial = engine->opens.last_serial % UINT32_MAX + 1;
    pthread_mutex_init(&handle->lock, NULL);
    reader_init(&handle->reader, (uint64_t)handle->node->facts.size, handle->opened_at);
    list_append(&engine->opens.handles, &handle->link);
    return handle;
}

static void attach(struct handle *handle)
{
    char *url = node_url(&handle->engine->tree, handle->node);

    handle->content = content_acquire(handle->engine, url, (uint64_t)handle->node->facts.size);
    list_append(&handle->content->handles, &handle->content_link);
    free(url);
}

static void detach(struct handle *handle)
{
    struct content *content = handle->content;

    if (!content)
        return;
    schedule_remove(handle);
    list_remove(&handle->content_link);
    handle->content = NULL;
    if (list_is_empty(&content->handles))
        content_abandon(content);
    else
        fetch_cancel_unwanted(content);
    content_release(content);
}

void file_close(struct handle *handle)
{
    detach(handle);
    list_remove(&handle->link);
    handle->node->paged_handles -= handle->paged;
    if (handle->open && --handle->node->handles == 0 && handle->node->content) {
        content_release(handle->node->content);
        handle->node->content = NULL;
    }
    node_release(handle->node);
    pthread_mutex_destroy(&handle->lock);
    free(handle);
}

void file_close_all(struct engine *engine)
{
    list_for_each(link, &engine->opens.handles)
        file_close(container_of(link, struct handle, link));
    free(engine->opens.bounces);
}

/* The server has another version than the node stands for. */
static int outdate(const struct opening *opening, const struct version *seen, bool changed)
{
    struct node *node = opening->node;

    /* If the kernel has no pages and was shown nothing wrong, the node can take the new one. */
    if (inspect_learn(node, seen, changed) == node && node->version)
        folder_replace(node, &node->facts, false);
    return !node->retired || (opening->repeated && seen->size == node->facts.size) ? START_OVER
                                                                                   : -ESTALE;
}

static int handle_failure(struct handle *handle, const struct opening *opening)
{
    const struct content *content = handle->content;
    struct node *node = handle->node;

    if (content->failure == CONTENT_LOST || !content->failure)
        return START_OVER;
    if (content->failure == -ENOENT) {
        node->gone = node->retired = true;
        return -ESTALE;
    }
    if (content->failure != -ESTALE)
        return content->failure;
    /* A change that the listing has shown since must not be shown a second time. */
    bool unseen_change = content->phase == CONTENT_BOUND &&
                         node->facts.noticed_at <= content->checked_at &&
                         !version_agrees(&content->version, &content->seen);
    return outdate(opening, &content->seen, unseen_change);
}

static bool needs_check(const struct handle *handle, const struct opening *opening)
{
    const struct content *content = handle->content;
    const struct facts *facts = &handle->node->facts;

    if (facts->noticed_at > content->checked_at || facts->size != content->version.size)
        return true;
    bool just_asked = opening->repeated && clock_wall_ms() - content->checked_at < JUST_ASKED_MS;

    return !just_asked && engine_time_to_live(handle->engine, content->checked_at) == 0;
}

static int await_version(struct waiter *waiter, struct handle *handle,
                         const struct opening *opening)
{
    struct content *content = handle->content;
    struct engine *engine = handle->engine;
    bool same_size = handle->node->facts.size == content->version.size;

    if (content->phase == CONTENT_LOADING)
        return waiter->result < 0 ? waiter->result
                                  : waiter_park(engine, waiter, &content->openers, WAIT_OTHER);
    if (content->phase == CONTENT_UNBOUND) {
        if (list_is_empty(&content->fetches))
            fetch_opening(handle);
        return waiter_park(engine, waiter, &content->openers, WAIT_VERSION);
    }
    if (waiter->waited & WAIT_VERSION)
        return waiter->result == -EACCES || !same_size ? waiter->result : 0;
    if (!needs_check(handle, opening))
        return 0;
    content_check(content);
    return same_size ? waiter_park_briefly(engine, waiter, &content->checkers, WAIT_VERSION)
                     : waiter_park(engine, waiter, &content->checkers, WAIT_VERSION);
}

static int bind_node(struct handle *handle, const struct opening *opening)
{
    const struct content *content = handle->content;
    struct node *node = handle->node;
    uint64_t digest = content_digest(content);
    bool differs = node->version && node->version != digest;

    if (node->facts.size != content->version.size || (differs && !opening->repeated))
        return outdate(opening, &content->version, differs && node->version & digest & 1);
    /* A retry cannot be sent to another node. If nobody has this one open, it can be reused. */
    if (differs && node->handles)
        return -ESTALE;
    node->drops_pages |= differs;
    node->version = digest;
    return 0;
}

/* The last resort of a retry: the version that the node's other handles got a moment ago. */
static int join_handles(struct handle *handle)
{
    detach(handle);
    handle->content = content_hold(handle->node->content);
    list_append(&handle->content->handles, &handle->content_link);
    return 0;
}

static int find_content(struct waiter *waiter, struct handle *handle, const struct opening *opening)
{
    int result = START_OVER;

    while (result == START_OVER) {
        if (handle->node->gone || (handle->node->retired && !opening->repeated))
            return -ESTALE;
        if (handle->node->facts.size == 0)
            return 0;
        if (block_count((uint64_t)handle->node->facts.size) > STREAM_MAX_BLOCKS)
            return -EFBIG;
        if (!handle->content)
            attach(handle);
        if (handle->content->failure || handle->content->expired)
            result = handle_failure(handle, opening);
        else if ((result = await_version(waiter, handle, opening)) == 0)
            result = bind_node(handle, opening);
        if (result == START_OVER) {
            detach(handle);
            waiter->waited = 0;
            waiter->result = 0;
        }
    }
    return result;
}

/* The kernel does not report reads of its own pages, and PBC must see every reader. So a stream
 * that is still arriving bypasses them, and one that is whole starts with none: a second reader
 * gets a twin node, and so pages of its own. */
static int choose_paging(struct handle *handle, struct opening *opening)
{
    const struct content *content = handle->content;
    struct node *node = handle->node;
    bool stream = content && content->object->stream;

    opening->direct = stream && !content->whole && !handle->engine->config->stream_mmap;
    bool watched =
        stream && !opening->direct && (!content->whole || content->object->summary.media);

    opening->keep_pages = !watched && !node->drops_pages;
    if (watched && node->paged_handles && !opening->repeated) {
        folder_replace(node, &node->facts, true);
        return -ESTALE;
    }
    handle->paged = !opening->direct;
    node->paged_handles += handle->paged;
    handle->open = true;
    if (node->handles++ == 0 && handle->content)
        node->content = content_hold(handle->content);
    return 0;
}

static void count_access(struct handle *handle)
{
    struct engine *engine = handle->engine;
    const struct content *content = handle->content;
    struct counters *counters = &engine->counters;

    counters->accesses++;
    counters->access_microseconds += (uint64_t)((clock_seconds() - handle->opened_at) * 1e6);
    if (!content)
        return;
    catalog_touch(engine, content->object);
    if (engine->recorder)
        recorder_note(engine->recorder, content->url + strlen(engine->tree.root_url),
                      content_digest(content), content->object->summary.size);
}

int file_open(struct engine *engine, struct waiter *waiter, struct opening *opening)
{
    if (!opening->handle) {
        opening->repeated = take_bounce(&engine->opens, opening);
        opening->handle = create_handle(engine, opening);
    }
    int result = waiter->aborted ? waiter->aborted : find_content(waiter, opening->handle, opening);
    if (result == -ESTALE && opening->repeated && opening->node->content && !opening->node->gone)
        result = join_handles(opening->handle);
    if (result == 0)
        result = choose_paging(opening->handle, opening);
    if (result == 0)
        count_access(opening->handle);
    if (result == 0 || result == -EINPROGRESS)
        return result;
    if (result == -ESTALE && !opening->repeated)
        note_bounce(&engine->opens, opening);
    else if (result == -ESTALE && opening->node->gone)
        result = -ENOENT;
    file_close(opening->handle);
    opening->handle = NULL;
    return result;
}
