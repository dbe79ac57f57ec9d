/* The phases of an open, each a step that moves on, waits, or fails. */
#include "base/block.h"
#include "base/clock.h"
#include "engine/fetch/fetch.h"
#include "engine/file/binding.h"
#include "engine/file/estale_retry.h"
#include "engine/tree/folder.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

/* A version that was confirmed this recently, by an open's first try or by a guess, counts as
 * confirmed by the open itself. */
enum { JUST_ASKED_MS = 2000 };

static struct open_object *object_of(const struct opening *opening)
{
    return opening->handle->consumer.opened;
}

static int enter(struct opening *opening, struct waiter *waiter, enum open_phase phase)
{
    const struct open_object *opened = object_of(opening);

    assert(phase > opening->phase || (phase == OPEN_CHOOSING && opening->phase <= OPEN_BINDING));
    assert(phase > OPEN_BINDING || (phase == OPEN_CHOOSING) == !opened);
    assert(phase != OPEN_FETCHING || opened->phase != OPEN_OBJECT_LOADING);
    assert(phase < OPEN_CHECKING || !opened || opened->phase == OPEN_OBJECT_BOUND);
    assert(phase < OPEN_LOGGING ||
           opening->node->attributes.size == (opened ? opened->version.size : 0));
    opening->phase = phase;
    waiter_start_over(waiter);
    return 0;
}

/* A pinned file's old version is served until the new one is whole, which is worth a moment. */
static int step_choosing(struct files *files, struct waiter *waiter, struct opening *opening)
{
    const struct node *node = opening->node;
    const struct object *fallback =
        files->cache->fallbacks.count
            ? cache_find_fallback(files->cache, node_key(files->tree, node))
            : NULL;
    struct list *update = NULL;

    opening->on_fallback = fallback && !fallback->unproven && opening->kind != OPEN_INTERNAL;
    if (opening->on_fallback && !opening->met_fallback && opening->kind == OPEN_FIRST)
        update = files->update_pin(files->update_context, node);
    opening->met_fallback |= opening->on_fallback;
    if (update)
        return waiter_park_while(files->core, waiter, update, WAIT_OTHER, waiter_patience_brief,
                                 NULL);
    char *url = node_url(files->tree, node);

    handle_attach(opening->handle,
                  open_object_acquire(files->fetcher, url, (uint64_t)node->attributes.size,
                                      opening->on_fallback));
    free(url);
    return enter(opening, waiter, OPEN_LOADING);
}

static bool lacks_first_reply(const struct open_object *opened)
{
    return opened->phase == OPEN_OBJECT_UNBOUND ||
           (opened->object->guessed && fetch_is_opening(opened));
}

static bool needs_check(const struct files *files, const struct opening *opening)
{
    const struct open_object *opened = object_of(opening);
    const struct node *node = opening->node;
    int64_t checked_at = opened->object->summary.checked_at;
    bool just_asked = clock_wall_ms() - checked_at < JUST_ASKED_MS;

    /* A signed manifest is asked at no cost. */
    if (files->upstream->is_signed || node->retired || node_has_moved_on(node, checked_at) ||
        node->attributes.size != opened->version.size ||
        (opened->version.kind == VERSION_OF_HASHES && !opened->whole))
        return true;
    /* Without the guess this open would have been cold, and got the newest version. */
    if (opened->object->guessed && !opened->object->next_track && !opened->whole && !just_asked)
        return true;
    if (opening->kind == OPEN_RETRY && just_asked)
        return false;
    return files->core->freshness.strict ||
           (freshness_left(files->core, checked_at) == 0 &&
            (files->core->freshness.demanded_since || !folder_confirms(node, opened)));
}

static int step_loading(struct files *files, struct waiter *waiter, struct opening *opening)
{
    struct open_object *opened = object_of(opening);

    if (opened->phase == OPEN_OBJECT_LOADING)
        return waiter->result < 0 ? waiter->result
                                  : waiter_park(files->core, waiter, &opened->openers, WAIT_OTHER);
    if (lacks_first_reply(opened))
        return enter(opening, waiter, OPEN_FETCHING);
    return enter(opening, waiter,
                 !opening->on_fallback && needs_check(files, opening) ? OPEN_CHECKING
                                                                      : OPEN_FILLING);
}

static int step_fetching(struct files *files, struct waiter *waiter, struct opening *opening)
{
    if (!lacks_first_reply(object_of(opening)))
        return enter(opening, waiter, OPEN_FILLING);
    opening->cold = opening->checked = true;
    fetch_opening(&opening->handle->consumer);
    return waiter_park(files->core, waiter, &object_of(opening)->openers, WAIT_OTHER);
}

/* The server is there, but its reply was no answer. It may only have contradicted an old listing.
 */
static bool should_relist(const struct files *files, const struct waiter *waiter,
                          const struct opening *opening)
{
    return waiter->result == -EHOSTUNREACH && !opening->relisted && !object_of(opening)->check &&
           opening->node->parent->folder->entries && upstream_health(files->upstream) == HEALTH_UP;
}

/* A program gets the cached copy if there is no answer, but not if access has been taken away. */
static int step_checking(struct files *files, struct waiter *waiter, struct opening *opening)
{
    struct open_object *opened = object_of(opening);
    bool internal = opening->kind == OPEN_INTERNAL;
    int result = 0;

    if (waiter->waited & WAIT_LISTING && opening->node->retired)
        waiter_start_over(waiter);
    if (!(waiter->waited & WAIT_VERSION)) {
        opening->checked = true;
        open_object_check(opened, !waiter->unhurried);
        result = internal ? waiter_park(files->core, waiter, &opened->checkers, WAIT_VERSION)
                          : upstream_wait_briefly(files->upstream, waiter, &opened->checkers,
                                                  WAIT_VERSION);
    } else if (internal || waiter->result == -EACCES) {
        result = waiter->result;
    } else if (should_relist(files, waiter, opening)) {
        opening->relisted = true;
        result = folder_ask_again(opening->node->parent->folder, waiter);
    }
    return result < 0 ? result : enter(opening, waiter, OPEN_FILLING);
}

/* A program that waits for the kernel's pages can only be killed, and blocks that come unasked may
 * take hours. So it is the open that waits. A stream bypasses the pages, and waits only for its
 * first block: the version on offer may have been rewritten, and only an open can move to the next.
 */
static uint64_t blocks_to_await(struct files *files, const struct opening *opening)
{
    const struct open_object *opened = object_of(opening);
    double due = 0, period = 0;

    bool waits = !opened->whole && opened->spills == opening->handle->spills_before &&
                 opening->kind != OPEN_INTERNAL && !opening->on_fallback &&
                 upstream_timetable(files->upstream, opened->object->summary.key, &due, &period) &&
                 (files->core->config->metered || !upstream_probe_health(files->upstream));

    return !waits ? 0 : opened->object->stream ? 1 : block_count(open_object_size(opened));
}

static int step_filling(struct files *files, struct waiter *waiter, struct opening *opening)
{
    struct handle *handle = opening->handle;
    struct open_object *opened = object_of(opening);

    while (waiter->result == 0 && handle->whole_blocks < blocks_to_await(files, opening)) {
        if (blockfile_place(opened->blocks, handle->whole_blocks) == BLOCK_ABSENT) {
            fetch_demand(&handle->consumer, handle->whole_blocks);
            return waiter_park(files->core, waiter, &opened->fillers, WAIT_OTHER);
        }
        handle->whole_blocks++;
    }
    return enter(opening, waiter, OPEN_BINDING);
}

static bool has_failed(const struct opening *opening)
{
    struct open_object *opened = object_of(opening);

    /* A guess may have gone by the size that the file once had. */
    if (opened->object->guessed && opened->version.size != opening->node->attributes.size)
        open_object_fail(opened, OPEN_OBJECT_OUTDATED, NULL);
    return opening->on_fallback ? opened->failure == OPEN_OBJECT_LOST || opened->object->unproven
                                : opened->failure || opened->expired;
}

/* Runs the phases up to BINDING. Returns 0 once the handle has its object, or needs none. */
static int find_object(struct files *files, struct waiter *waiter, struct opening *opening)
{
    static int (*const steps[])(struct files *, struct waiter *, struct opening *) = {
        [OPEN_CHOOSING] = step_choosing, [OPEN_LOADING] = step_loading,
        [OPEN_FETCHING] = step_fetching, [OPEN_CHECKING] = step_checking,
        [OPEN_FILLING] = step_filling,
    };
    const struct node *node = opening->node;

    for (int result = 0;;) {
        /* An open of a retired node goes on to its check. The kernel retries only once, and that
         * may be needed for what the check finds. An empty file has no check. */
        if (node->gone || (node->retired && opening->kind == OPEN_FIRST && !node->attributes.size))
            return -ESTALE;
        if (node->attributes.size == 0)
            return 0;
        if (block_count((uint64_t)node->attributes.size) > STREAM_MAX_BLOCKS)
            return -EFBIG;
        if (opening->phase != OPEN_CHOOSING && has_failed(opening))
            result = binding_note_failure(opening);
        else if (opening->phase != OPEN_BINDING)
            result = steps[opening->phase](files, waiter, opening);
        else if ((result = binding_bind(opening)) == 0)
            return 0;
        if (result < 0)
            return result;
        if (result == BINDING_START_OVER) {
            consumer_detach(&opening->handle->consumer);
            enter(opening, waiter, OPEN_CHOOSING);
        }
    }
}

static void note_success(struct files *files, struct opening *opening)
{
    const struct open_object *opened = object_of(opening);
    uint64_t logs = files->history.logs_begun;

    if (opening->kind != OPEN_INTERNAL) {
        int64_t since = opening->started_ms - (opening->kind == OPEN_RETRY ? JUST_ASKED_MS : 0);

        binding_choose_paging(opening);
        access_history_note_open(files, opening,
                                 opened && opened->object->summary.checked_at >= since);
    }
    if (opened)
        folder_note_cached(opening->node->parent);
    opening->awaited_logs = files->history.logs_begun > logs ? files->history.logs_begun : 0;
}

/* Runs the phases up to LOGGING. */
static int open_handle(struct files *files, struct waiter *waiter, struct opening *opening)
{
    bool is_new = opening->phase == OPEN_NEW;

    if (is_new) {
        if (opening->kind == OPEN_FIRST && estale_retry_take(files, opening))
            opening->kind = OPEN_RETRY;
        opening->started_at = clock_seconds();
        opening->started_ms = clock_wall_ms();
        opening->handle = handle_create(files, opening);
        enter(opening, waiter, OPEN_CHOOSING);
    }
    int result = waiter->aborted ? waiter->aborted : find_object(files, waiter, opening);

    /* Only now, so that the open's own request goes ahead of any guess. */
    if (is_new && opening->kind == OPEN_FIRST && !waiter->aborted)
        prefetch_note_open(files, opening->node, opening->cold);
    if (result == -ESTALE && opening->kind != OPEN_FIRST)
        result = opening->node->gone ? -ENOENT : binding_last_resort(opening);
    if (result == 0)
        note_success(files, opening);
    if (result != -EINPROGRESS && opening->reserve)
        open_object_release(opening->reserve);
    if (result == -ESTALE && opening->kind == OPEN_FIRST)
        estale_retry_note(files, opening);
    return result < 0 ? result : enter(opening, waiter, OPEN_LOGGING);
}

int file_open(struct files *files, struct waiter *waiter, struct opening *opening)
{
    assert(opening->phase != OPEN_ENDED);
    int result = opening->phase < OPEN_LOGGING ? open_handle(files, waiter, opening) : 0;

    if (result == 0 && files->history.logs_ended < opening->awaited_logs)
        result = waiter_park(files->core, waiter, &files->history.log_waiters, WAIT_OTHER);
    if (result == -EINPROGRESS)
        return result;
    if (result == -EINTR && opening->phase == OPEN_FETCHING)
        interrupted_keep(opening->handle);
    else if (result < 0)
        file_close(opening->handle);
    if (result < 0)
        opening->handle = NULL;
    opening->phase = OPEN_ENDED;
    return result;
}
