/* Opening a file: matching its node with a content of the same version. */
#include "base/block.h"
#include "base/clock.h"
#include "engine/fetch/content.h"
#include "engine/fetch/fetch.h"
#include "engine/file/bounce.h"
#include "engine/file/handle.h"
#include "engine/file/recorder.h"
#include "engine/state.h"
#include "engine/tree/folder.h"
#include "engine/tree/inspect.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

/* From the steps of an open: the content has failed, so take the next one. */
enum { START_OVER = 1 };

/* A retry does not ask the origin what its first try has, within this time. */
enum { JUST_ASKED_MS = 2000 };

/* How often a file may change under one internal open. */
enum { MOST_CHANGES = 3 };

/* The server has another version than the node stands for. */
static int outdate(struct opening *opening, const struct version *seen, bool changed)
{
    struct node *node = opening->node;

    if (opening->internal) {
        node->facts.size = seen->size;
        reader_init(&opening->handle->reader, (uint64_t)seen->size, clock_seconds());
        return seen->size >= 0 && ++opening->changes <= MOST_CHANGES ? START_OVER : -ESTALE;
    }
    /* If the kernel has no pages and was shown nothing wrong, the node can take the new one. */
    if (!node->retired && inspect_learn(node, seen, changed) == node && node->version)
        folder_replace(node, &node->facts, false);
    return !node->retired || (opening->repeated && seen->size == node->facts.size) ? START_OVER
                                                                                   : -ESTALE;
}

static int handle_failure(struct handle *handle, struct opening *opening)
{
    const struct content *content = handle->content;
    struct node *node = handle->node;

    bool kept = catalog_find_fallback(&handle->engine->catalog, content->object->summary.key) ==
                content->object;

    if (content->failure == CONTENT_LOST || content->failure == CONTENT_OUTDATED ||
        !content->failure || (kept && !opening->internal))
        return START_OVER;
    /* The open has had no request of its own yet, and gets its own time. */
    if (content->object->guessed && content->phase == CONTENT_UNBOUND &&
        content->failure == -EHOSTUNREACH)
        return START_OVER;
    if (content->failure == -ENOENT) {
        node->gone = node->retired = true;
        return -ESTALE;
    }
    if (content->failure != -ESTALE)
        return content->failure;
    /* A change that the listing has shown since must not be shown a second time. */
    bool unseen_change = content->phase == CONTENT_BOUND &&
                         !node_has_moved_on(node, content->object->summary.checked_at) &&
                         !version_agrees(&content->version, &content->seen);
    return outdate(opening, &content->seen, unseen_change);
}

static bool needs_check(const struct handle *handle, const struct opening *opening)
{
    const struct content *content = handle->content;
    const struct facts *facts = &handle->node->facts;

    if (handle->node->retired ||
        node_has_moved_on(handle->node, content->object->summary.checked_at) ||
        facts->size != content->version.size ||
        (version_is_cast(&content->version) && !content->whole))
        return true;
    bool recent = clock_wall_ms() - content->object->summary.checked_at < JUST_ASKED_MS;
    bool just_asked = opening->repeated && !opening->internal && recent;

    /* Without the guess this open would have been cold, and got the newest version. */
    if (content->object->guessed && !content->whole && !recent)
        return true;

    return !just_asked &&
           (handle->engine->supply.strict ||
            engine_time_to_live(handle->engine, content->object->summary.checked_at) == 0);
}

static int await_version(struct waiter *waiter, struct handle *handle, struct opening *opening)
{
    struct content *content = handle->content;
    struct engine *engine = handle->engine;

    if (content->phase == CONTENT_LOADING)
        return waiter->result < 0 ? waiter->result
                                  : waiter_park(engine, waiter, &content->openers, WAIT_OTHER);
    if (content->phase == CONTENT_UNBOUND ||
        (content->object->guessed && fetch_is_opening(content))) {
        fetch_opening(handle);
        opening->cold = handle->checked = true;
        return waiter_park(engine, waiter, &content->openers, WAIT_VERSION);
    }
    if (handle->on_fallback || handle->filling)
        return 0;
    if (waiter->waited & WAIT_VERSION)
        return waiter->result == -EACCES || opening->internal ? waiter->result : 0;
    if (!needs_check(handle, opening))
        return 0;
    handle->checked = true;
    content_check(content, true);
    return opening->internal
               ? waiter_park(engine, waiter, &content->checkers, WAIT_VERSION)
               : waiter_park_briefly(engine, waiter, &content->checkers, WAIT_VERSION);
}

static int bind_node(struct handle *handle, struct opening *opening)
{
    const struct content *content = handle->content;
    struct node *node = handle->node;
    uint64_t digest = content_digest(content);
    bool differs = node->version && node->version != digest;

    /* An older version is being served, and the name must show that one's size and time. */
    bool behind =
        handle->on_fallback || node_has_moved_on(node, content->object->summary.checked_at);
    if (behind && !opening->internal && !opening->repeated &&
        inspect_fall_back(node, &content->version))
        return -ESTALE;
    /* The name was made to show an older version, and the newer one has come since. */
    bool overtaken = !behind && !opening->internal &&
                     node->facts.listed_size == FACTS_FALLEN_BACK && node->facts.modified &&
                     node->facts.modified != content->version.modified;
    if (overtaken && (!opening->repeated || opening->reserve))
        return opening->repeated ? -ESTALE : outdate(opening, &content->version, false);
    if (node->facts.size != content->version.size || (differs && !opening->repeated))
        return outdate(opening, &content->version, differs && node->version & digest & 1);
    /* A retry cannot be sent to another node. If nobody has this one open, it can be reused. */
    if (differs && node->handles)
        return -ESTALE;
    node->drops_pages |= differs;
    node->version = digest;
    return 0;
}

/* A retry cannot be bounced again, so it takes a version that was current a moment ago: the one
 * that the node's other handles have, or the one that its first try found. */
static int last_resort(struct opening *opening)
{
    struct handle *handle = opening->handle;
    struct node *node = opening->node;
    struct content *content = node->content ? node->content : opening->reserve;

    if (!content || content->version.size != node->facts.size)
        return -ESTALE;
    content_hold(content);
    handle_detach(handle);
    handle_take(handle, content);
    node->drops_pages |= node->version && node->version != content_digest(content);
    node->version = content_digest(content);
    return 0;
}

/* A program that waits for the kernel's pages can only be killed, and a broadcast may take hours.
 * So for all but streams, which bypass the pages, it is the open that waits. */
static int await_broadcast(struct waiter *waiter, struct handle *handle)
{
    struct engine *engine = handle->engine;
    struct content *content = handle->content;
    uint64_t end = block_count((uint64_t)content->version.size);
    double due = 0, period = 0;

    if (content->whole || content->object->stream || content->spills > handle->spills_before ||
        handle->internal || handle->on_fallback ||
        !source_timetable(engine, content->object->summary.key, &due, &period) ||
        (!engine->config->metered && source_origin_is_usable(engine)))
        return 0;
    while (handle->whole_blocks < end &&
           blockfile_place(content->blocks, handle->whole_blocks) != BLOCK_ABSENT)
        handle->whole_blocks++;
    if (handle->whole_blocks == end || (handle->filling && waiter->result < 0))
        return 0;
    handle->filling = true;
    fetch_demand(handle, handle->whole_blocks);
    return waiter_park(engine, waiter, &content->fillers, WAIT_OTHER);
}

static bool has_fallback(const struct handle *handle)
{
    const struct engine *engine = handle->engine;

    return engine->catalog.fallbacks.count && !handle->internal &&
           catalog_find_fallback(&engine->catalog, node_key(engine, handle->node));
}

/* A pinned file's old version is served until the new one is whole, which is worth a moment. */
static int choose_version(struct waiter *waiter, struct handle *handle, struct opening *opening)
{
    struct engine *engine = handle->engine;
    bool falls_back = has_fallback(handle);
    struct list *watchers = NULL;

    if (falls_back && !opening->awaited_update && !opening->repeated)
        watchers = keeper_update_file(engine, handle->node);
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
    struct content *content = handle->content;

    if (content->object->guessed && content->version.size != handle->node->facts.size)
        content_fail(content, CONTENT_OUTDATED, NULL);
}

static int find_content(struct waiter *waiter, struct handle *handle, struct opening *opening)
{
    int result = START_OVER;

    while (result == START_OVER) {
        /* A retired node is not bounced unseen: the one retry may be needed for what the check
         * finds. */
        if (handle->node->gone ||
            (handle->node->retired && !opening->repeated && !handle->node->facts.size))
            return -ESTALE;
        if (handle->node->facts.size == 0)
            return 0;
        if (block_count((uint64_t)handle->node->facts.size) > STREAM_MAX_BLOCKS)
            return -EFBIG;
        if (!handle->content && (result = choose_version(waiter, handle, opening)) < 0)
            return result;
        const struct content *content = handle->content;

        assert(content);
        drop_bad_guess(handle);
        if (handle->on_fallback ? content->failure == CONTENT_LOST
                                : content->failure || content->expired)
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
    const struct content *content = handle->content;
    struct node *node = handle->node;
    bool stream = content && content->object->stream;

    opening->direct = stream && !content->whole && !handle->engine->config->stream_mmap;
    bool watched =
        stream && !opening->direct && (!content->whole || content->object->summary.media);

    opening->keep_pages = !watched && !node->drops_pages && !opening->cold;
    if (watched && node->paged_handles && !opening->repeated) {
        folder_replace(node, &node->facts, true);
        return -ESTALE;
    }
    handle->paged = handle->reader.paged = !opening->direct;
    node->paged_handles += handle->paged;
    handle->open = true;
    if (node->handles++ == 0 && handle->content)
        node->content = content_hold(handle->content);
    return 0;
}

static void count_access(const struct opening *opening)
{
    const struct handle *handle = opening->handle;
    struct engine *engine = handle->engine;
    const struct content *content = handle->content;
    struct counters *counters = &engine->counters;

    counters->accesses++;
    counters->access_microseconds += (uint64_t)((clock_seconds() - handle->opened_at) * 1e6);
    if (!content)
        return;
    uint64_t key = content->object->summary.key;
    bool confirmed = content->object->summary.checked_at >=
                     handle->opened_ms - (opening->repeated ? JUST_ASKED_MS : 0);

    /* Its coming in has counted as a use already. */
    if (!prefetch_claim(engine, key))
        catalog_touch(engine, content->object);
    learner_note_open(engine, key, content->url + strlen(engine->tree.root_url),
                      content->object->summary.size);
    supply_notice(engine, &(struct event){EVENT_OPENED, key, content->object, &content->version,
                                          content->url, confirmed,
                                          .checked = handle->checked || handle->on_fallback});
    if (engine->recorder)
        recorder_note(engine->recorder, content->url + strlen(engine->tree.root_url),
                      content_digest(content), content->object->summary.size);
}

/* A tentative read is on the disk before it is served. */
static int await_log(struct engine *engine, struct waiter *waiter, struct opening *opening)
{
    int result = engine->supply.logs_ended < opening->awaited_log
                     ? waiter_park(engine, waiter, &engine->supply.log_waiters, WAIT_OTHER)
                     : 0;

    if (result < 0 && result != -EINPROGRESS) {
        file_close(opening->handle);
        opening->handle = NULL;
    }
    return result;
}

int file_open(struct engine *engine, struct waiter *waiter, struct opening *opening)
{
    uint64_t logs = engine->supply.logs_begun;

    if (opening->awaited_log)
        return await_log(engine, waiter, opening);
    bool first = !opening->handle;

    if (first) {
        opening->repeated = opening->internal || bounce_take(&engine->opens, opening);
        opening->handle = handle_create(engine, opening);
    }
    int result = waiter->aborted ? waiter->aborted : find_content(waiter, opening->handle, opening);
    if (first && !opening->repeated && !waiter->aborted)
        prefetch_note_open(engine, opening->node, opening->cold);
    if (result == -ESTALE && opening->repeated && !opening->node->gone)
        result = last_resort(opening);
    if (result == 0 && !opening->internal)
        result = choose_paging(opening->handle, opening);
    if (result == 0 && !opening->internal)
        count_access(opening);
    if (result == 0 && opening->handle->content)
        folder_note_cached(opening->node->parent);
    if (result != -EINPROGRESS && opening->reserve)
        content_release(opening->reserve);
    if (result == 0 && engine->supply.logs_begun > logs) {
        opening->awaited_log = engine->supply.logs_begun;
        return await_log(engine, waiter, opening);
    }
    if (result == 0 || result == -EINPROGRESS)
        return result;
    if (result == -ESTALE && !opening->repeated)
        bounce_note(&engine->opens, opening);
    else if (result == -ESTALE && opening->node->gone)
        result = -ENOENT;
    file_close(opening->handle);
    opening->handle = NULL;
    return result;
}
