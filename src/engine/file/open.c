/* Opening a file: matching its node with an open object of the same version. */
#include "base/block.h"
#include "base/clock.h"
#include "engine/fetch/fetch.h"
#include "engine/fetch/open_object.h"
#include "engine/file/estale_retry.h"
#include "engine/file/handle.h"
#include "engine/file/recorder.h"
#include "engine/state.h"
#include "engine/tree/attribute_fetch.h"
#include "engine/tree/folder.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

/* From the steps of an open: the object has failed, so take the next one. */
enum { START_OVER = 1 };

/* A retry does not ask the origin what its first try has, within this time. */
enum { JUST_ASKED_MS = 2000 };

/* How often a file may change under one internal open. */
enum { MOST_CHANGES = 3 };

static struct page_version page_version_of(const struct open_object *opened)
{
    bool trusted = opened->version.trusted;

    return (struct page_version){
        true, trusted, trusted ? version_digest(&opened->version) : opened->object->summary.id};
}

static bool has_other_pages(const struct node *node, const struct open_object *opened)
{
    struct page_version ours = page_version_of(opened);

    return node->pages.known && (node->pages.trusted != ours.trusted || node->pages.id != ours.id);
}

static void take_pages(struct node *node, const struct open_object *opened)
{
    node->drops_pages |= has_other_pages(node, opened);
    node->pages = page_version_of(opened);
}

/* The server has another version than the node stands for. */
static int outdate(struct opening *opening, const struct version *seen, bool changed)
{
    struct node *node = opening->node;

    if (opening->internal) {
        node->attributes.size = seen->size;
        reader_init(&opening->handle->reader, (uint64_t)seen->size, clock_seconds());
        return seen->size >= 0 && ++opening->changes <= MOST_CHANGES ? START_OVER : -ESTALE;
    }
    /* If the kernel has no pages and was shown nothing wrong, the node can take the new one. */
    if (!node->retired && attribute_fetch_learn(node, seen, changed) == node && node->pages.known)
        folder_replace(node, &node->attributes, false);
    return !node->retired || (opening->repeated && seen->size == node->attributes.size) ? START_OVER
                                                                                        : -ESTALE;
}

static int handle_failure(struct handle *handle, struct opening *opening)
{
    const struct open_object *opened = handle->opened;
    struct node *node = handle->node;

    bool kept =
        cache_find_fallback(&handle->engine->cache, opened->object->summary.key) == opened->object;

    if (opened->failure == OPEN_OBJECT_LOST || opened->failure == OPEN_OBJECT_OUTDATED ||
        !opened->failure || (kept && !opening->internal))
        return START_OVER;
    /* The open has had no request of its own yet, and gets its own time. */
    if (opened->object->guessed && opened->phase == OPEN_OBJECT_UNBOUND &&
        opened->failure == -EHOSTUNREACH)
        return START_OVER;
    if (opened->failure == -ENOENT) {
        node->gone = node->retired = true;
        return -ESTALE;
    }
    if (opened->failure != -ESTALE)
        return opened->failure;
    /* A change that the listing has shown since must not be shown a second time. */
    bool unseen_change = opened->phase == OPEN_OBJECT_BOUND &&
                         !node_has_moved_on(node, opened->object->summary.checked_at) &&
                         !version_agrees(&opened->version, &opened->seen);
    return outdate(opening, &opened->seen, unseen_change);
}

static bool needs_check(const struct handle *handle, const struct opening *opening)
{
    const struct open_object *opened = handle->opened;
    const struct attributes *attributes = &handle->node->attributes;

    if (handle->node->retired ||
        node_has_moved_on(handle->node, opened->object->summary.checked_at) ||
        attributes->size != opened->version.size ||
        (opened->version.kind == VERSION_OF_HASHES && !opened->whole))
        return true;
    bool recent = clock_wall_ms() - opened->object->summary.checked_at < JUST_ASKED_MS;
    bool just_asked = opening->repeated && !opening->internal && recent;

    /* Without the guess this open would have been cold, and got the newest version. */
    if (opened->object->guessed && !opened->whole && !recent)
        return true;

    return !just_asked &&
           (handle->engine->dispatcher.strict ||
            engine_time_to_live(handle->engine, opened->object->summary.checked_at) == 0);
}

static int await_version(struct waiter *waiter, struct handle *handle, struct opening *opening)
{
    struct open_object *opened = handle->opened;
    struct engine *engine = handle->engine;

    if (opened->phase == OPEN_OBJECT_LOADING)
        return waiter->result < 0 ? waiter->result
                                  : waiter_park(engine, waiter, &opened->openers, WAIT_OTHER);
    if (opened->phase == OPEN_OBJECT_UNBOUND ||
        (opened->object->guessed && fetch_is_opening(opened))) {
        fetch_opening(handle);
        opening->cold = handle->checked = true;
        return waiter_park(engine, waiter, &opened->openers, WAIT_VERSION);
    }
    if (handle->on_fallback || handle->filling)
        return 0;
    if (waiter->waited & WAIT_VERSION)
        return waiter->result == -EACCES || opening->internal ? waiter->result : 0;
    if (!needs_check(handle, opening))
        return 0;
    handle->checked = true;
    open_object_check(opened, true);
    return opening->internal ? waiter_park(engine, waiter, &opened->checkers, WAIT_VERSION)
                             : waiter_park_briefly(engine, waiter, &opened->checkers, WAIT_VERSION);
}

static int bind_node(struct handle *handle, struct opening *opening)
{
    const struct open_object *opened = handle->opened;
    struct node *node = handle->node;
    bool differs = has_other_pages(node, opened);

    /* An older version is being served, and the name must show that one's size and time. */
    bool behind =
        handle->on_fallback || node_has_moved_on(node, opened->object->summary.checked_at);
    if (behind && !opening->internal && !opening->repeated &&
        attribute_fetch_fall_back(node, &opened->version))
        return -ESTALE;
    /* The name was made to show an older version, and the newer one has come since. */
    bool overtaken = !behind && !opening->internal && node->attributes.fallen_back &&
                     node->attributes.modified &&
                     node->attributes.modified != opened->version.modified;
    if (overtaken && (!opening->repeated || opening->reserve))
        return opening->repeated ? -ESTALE : outdate(opening, &opened->version, false);
    if (node->attributes.size != opened->version.size || (differs && !opening->repeated))
        return outdate(opening, &opened->version,
                       differs && node->pages.trusted && opened->version.trusted);
    /* A retry cannot be sent to another node. If nobody has this one open, it can be reused. */
    if (differs && node->handles)
        return -ESTALE;
    take_pages(node, opened);
    return 0;
}

/* A retry cannot be sent back with ESTALE again, so it takes a version that was current a moment
 * ago: the one that the node's other handles have, or the one that its first try found. */
static int last_resort(struct opening *opening)
{
    struct handle *handle = opening->handle;
    struct node *node = opening->node;
    struct open_object *opened = node->opened ? node->opened : opening->reserve;

    if (!opened || opened->version.size != node->attributes.size)
        return -ESTALE;
    open_object_hold(opened);
    handle_detach(handle);
    handle_take(handle, opened);
    take_pages(node, opened);
    return 0;
}

/* A program that waits for the kernel's pages can only be killed, and a broadcast may take hours.
 * So for all but streams, which bypass the pages, it is the open that waits. */
static int await_broadcast(struct waiter *waiter, struct handle *handle)
{
    struct engine *engine = handle->engine;
    struct open_object *opened = handle->opened;
    uint64_t end = block_count((uint64_t)opened->version.size);
    double due = 0, period = 0;

    if (opened->whole || opened->object->stream || opened->spills > handle->spills_before ||
        handle->internal || handle->on_fallback ||
        !source_timetable(engine, opened->object->summary.key, &due, &period) ||
        (!engine->config->metered && source_origin_is_usable(engine)))
        return 0;
    while (handle->whole_blocks < end &&
           blockfile_place(opened->blocks, handle->whole_blocks) != BLOCK_ABSENT)
        handle->whole_blocks++;
    if (handle->whole_blocks == end || (handle->filling && waiter->result < 0))
        return 0;
    handle->filling = true;
    fetch_demand(handle, handle->whole_blocks);
    return waiter_park(engine, waiter, &opened->fillers, WAIT_OTHER);
}

static bool has_fallback(const struct handle *handle)
{
    const struct engine *engine = handle->engine;

    return engine->cache.fallbacks.count && !handle->internal &&
           cache_find_fallback(&engine->cache, node_key(engine, handle->node));
}

/* A pinned file's old version is served until the new one is whole, which is worth a moment. */
static int choose_version(struct waiter *waiter, struct handle *handle, struct opening *opening)
{
    struct engine *engine = handle->engine;
    bool falls_back = has_fallback(handle);
    struct list *watchers = NULL;

    if (falls_back && !opening->awaited_update && !opening->repeated)
        watchers = pin_refresh_update_file(engine, handle->node);
    opening->awaited_update |= falls_back;
    if (watchers)
        return waiter_park_a_moment(engine, waiter, watchers);
    waiter->result = 0;
    handle->on_fallback = falls_back;
    handle_attach(handle);
    return 0;
}

/* A guess may have gone by the size that the file once had. */
static void drop_bad_guess(const struct handle *handle)
{
    struct open_object *opened = handle->opened;

    if (opened->object->guessed && opened->version.size != handle->node->attributes.size)
        open_object_fail(opened, OPEN_OBJECT_OUTDATED, NULL);
}

static int find_object(struct waiter *waiter, struct handle *handle, struct opening *opening)
{
    int result = START_OVER;

    while (result == START_OVER) {
        /* A retired node is not sent back with ESTALE unseen: the one retry may be needed for what
         * the check finds. */
        if (handle->node->gone ||
            (handle->node->retired && !opening->repeated && !handle->node->attributes.size))
            return -ESTALE;
        if (handle->node->attributes.size == 0)
            return 0;
        if (block_count((uint64_t)handle->node->attributes.size) > STREAM_MAX_BLOCKS)
            return -EFBIG;
        if (!handle->opened && (result = choose_version(waiter, handle, opening)) < 0)
            return result;
        const struct open_object *opened = handle->opened;

        assert(opened);
        drop_bad_guess(handle);
        if (handle->on_fallback ? opened->failure == OPEN_OBJECT_LOST
                                : opened->failure || opened->expired)
            result = handle_failure(handle, opening);
        else if ((result = await_version(waiter, handle, opening)) == 0)
            result = await_broadcast(waiter, handle);
        if (result == 0)
            result = bind_node(handle, opening);
        if (result == START_OVER) {
            handle_detach(handle);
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
    const struct open_object *opened = handle->opened;
    struct node *node = handle->node;
    bool stream = opened && opened->object->stream;

    opening->direct = stream && !opened->whole && !handle->engine->config->stream_mmap;
    bool watched = stream && !opening->direct && (!opened->whole || opened->object->summary.media);

    opening->keep_pages = !watched && !node->drops_pages && !opening->cold;
    if (watched && node->paged_handles && !opening->repeated) {
        folder_replace(node, &node->attributes, true);
        return -ESTALE;
    }
    handle->paged = handle->reader.paged = !opening->direct;
    node->paged_handles += handle->paged;
    handle->open = true;
    if (node->handles++ == 0 && handle->opened)
        node->opened = open_object_hold(handle->opened);
    return 0;
}

static void count_access(const struct opening *opening)
{
    const struct handle *handle = opening->handle;
    struct engine *engine = handle->engine;
    const struct open_object *opened = handle->opened;
    struct counters *counters = &engine->counters;

    counters->accesses++;
    counters->access_microseconds += (uint64_t)((clock_seconds() - handle->opened_at) * 1e6);
    if (!opened)
        return;
    uint64_t key = opened->object->summary.key;
    bool confirmed = opened->object->summary.checked_at >=
                     handle->opened_ms - (opening->repeated ? JUST_ASKED_MS : 0);

    /* Its coming in has counted as a use already. */
    if (!prefetch_claim(engine, key))
        cache_touch(engine, opened->object);
    access_history_note_open(engine, key, opened->url + strlen(engine->tree.root_url),
                             opened->object->summary.size);
    dispatcher_notice(engine, &(struct event){EVENT_OPENED, key, opened->object, &opened->version,
                                              opened->url, confirmed,
                                              .checked = handle->checked || handle->on_fallback});
    if (engine->recorder)
        recorder_note(engine->recorder, opened->url + strlen(engine->tree.root_url),
                      handle->node->pages.id, opened->object->summary.size);
}

/* A tentative read is on the disk before it is served. */
static int await_log(struct engine *engine, struct waiter *waiter, struct opening *opening)
{
    int result = engine->dispatcher.logs_ended < opening->awaited_log
                     ? waiter_park(engine, waiter, &engine->dispatcher.log_waiters, WAIT_OTHER)
                     : 0;

    if (result < 0 && result != -EINPROGRESS) {
        file_close(opening->handle);
        opening->handle = NULL;
    }
    return result;
}

int file_open(struct engine *engine, struct waiter *waiter, struct opening *opening)
{
    uint64_t logs = engine->dispatcher.logs_begun;

    if (opening->awaited_log)
        return await_log(engine, waiter, opening);
    bool first = !opening->handle;

    if (first) {
        opening->repeated = opening->internal || estale_retry_take(&engine->opens, opening);
        opening->handle = handle_create(engine, opening);
    }
    int result = waiter->aborted ? waiter->aborted : find_object(waiter, opening->handle, opening);
    if (first && !opening->repeated && !waiter->aborted)
        prefetch_note_open(engine, opening->node, opening->cold);
    if (result == -ESTALE && opening->repeated && !opening->node->gone)
        result = last_resort(opening);
    if (result == 0 && !opening->internal)
        result = choose_paging(opening->handle, opening);
    if (result == 0 && !opening->internal)
        count_access(opening);
    if (result == 0 && opening->handle->opened)
        folder_note_cached(opening->node->parent);
    if (result != -EINPROGRESS && opening->reserve)
        open_object_release(opening->reserve);
    if (result == 0 && engine->dispatcher.logs_begun > logs) {
        opening->awaited_log = engine->dispatcher.logs_begun;
        return await_log(engine, waiter, opening);
    }
    if (result == 0 || result == -EINPROGRESS)
        return result;
    if (result == -ESTALE && !opening->repeated)
        estale_retry_note(&engine->opens, opening);
    else if (result == -ESTALE && opening->node->gone)
        result = -ENOENT;
    file_close(opening->handle);
    opening->handle = NULL;
    return result;
}
