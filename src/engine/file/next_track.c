#include "engine/file/next_track.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "engine/fetch/fetch.h"
#include "engine/fetch/readahead.h"
#include "engine/file/files.h"
#include "engine/tree/folder.h"
#include "engine/tree/tree_walk.h"

#include <errno.h>
#include <string.h>

/* For all but a known player the first step waits too, since a copy closes the file at once. */
enum { STEP_MS = 500, LATER_STEP_MS = 2000, MOST_ROUNDS = 3 };
static const double LONGEST_FOLLOWED = 1800;

/* The opening is a share of the file, since a larger file tends to have a higher bitrate. */
enum { OPENING_DIVISOR = 16, CACHE_DIVISOR = 16, TAIL_BLOCKS = 2 };
#define LEAST_OPENING (768 * KIB)
#define MOST_OPENING (4 * MIB)

struct next_track {
    struct files *files;
    uv_timer_t timer;
    double until;
    char *path;
    struct waiter waiter;
    struct tree_walk walk;      /* looks the path up, which renews the listings on the way */
    struct open_object *opened; /* or NULL */
    bool linear;                /* the server sent the present track from its first byte */

    /* Rounds of each, so that a failure is not repeated for ever. */
    unsigned fetches, checks;
    int64_t checked_at; /* the object's, at the last check */
};

/* The first file after `node` that has its ending, in an order that has 9 before 10. */
static const struct node *successor_of(const struct node *node)
{
    const struct entries *entries = node->parent->folder ? node->parent->folder->entries : NULL;
    const char *ending = strrchr(node->name, '.');
    const struct node *best = NULL;

    for (size_t i = 0; entries && ending && i < entries->count; i++) {
        const struct node *other = entries->nodes[i];
        const char *other_ending = strrchr(other->name, '.');

        if (other_ending && strcasecmp(other_ending, ending) == 0 && !other->gone &&
            other->attributes.kind != ENTRY_FOLDER && strverscmp(other->name, node->name) > 0 &&
            (!best || strverscmp(other->name, best->name) < 0))
            best = other;
    }
    return best;
}

/* The first reply of a new object fixes its version, so its tail has to wait for the next round. */
static void fetch_ends(struct next_track *next)
{
    struct open_object *opened = next->opened;
    uint64_t size = open_object_size(opened), blocks = block_count(size);
    uint64_t bytes = MIN(MIN(CLAMP(size / OPENING_DIVISOR, LEAST_OPENING, MOST_OPENING), size),
                         next->files->core->config->cache_size / CACHE_DIVISOR);

    next->fetches++;
    opened->object->next_track = true;
    if (opened->phase == OPEN_OBJECT_UNBOUND)
        prefetch_note_next_track(next->files, opened->object->summary.key, bytes);
    fetch_guess(opened, 0, block_count(bytes));
    if (opened->phase == OPEN_OBJECT_BOUND && !next->linear)
        fetch_guess(opened, excess(blocks, TAIL_BLOCKS), blocks);
}

static void prepare(struct next_track *next, const struct node *node)
{
    struct files *files = next->files;

    if (!next->opened) {
        char *url = node_url(files->tree, node);

        next->opened =
            open_object_acquire(files->fetcher, url, (uint64_t)node->attributes.size, false);
        free(url);
    }
    struct open_object *opened = next->opened;
    bool bound = opened->phase == OPEN_OBJECT_BOUND;

    if (opened->failure || opened->expired) {
        /* A new version gets its own rounds. */
        next->fetches = bound ? 0 : next->fetches;
        open_object_release(opened);
        next->opened = NULL;
    } else if (bound && opened->version.trusted &&
               freshness_left(files->core, opened->object->summary.checked_at) == 0) {
        next->checks = opened->object->summary.checked_at == next->checked_at
                           ? next->checks + !opened->check
                           : 0;
        next->checked_at = opened->object->summary.checked_at;
        open_object_check(opened, false);
    } else if (opened->phase != OPEN_OBJECT_LOADING && next->fetches < MOST_ROUNDS &&
               list_is_empty(&opened->fetches) && !opened->linear && prefetch_has_room(files) &&
               !readahead_is_contended(files->fetcher)) {
        fetch_ends(next);
    }
    uv_timer_set_repeat(&next->timer, next->fetches < MOST_ROUNDS ? STEP_MS : LATER_STEP_MS);
    if (next->checks == MOST_ROUNDS || (!next->opened && next->fetches == MOST_ROUNDS))
        uv_timer_stop(&next->timer);
}

static void run_walk(struct waiter *waiter)
{
    struct next_track *next = container_of(waiter, struct next_track, waiter);
    struct error error;
    int result = waiter->aborted ? waiter->aborted
                                 : tree_walk_run(next->files->tree, waiter, &next->walk, &error);

    if (result == -EINPROGRESS)
        return;
    const struct node *node =
        result == 0 && next->walk.files.count ? next->walk.files.nodes[0] : NULL;

    if (node && node->attributes.size > 0 &&
        prefetch_may_guess(next->files, node_key(next->files->tree, node),
                           (uint64_t)node->attributes.size))
        prepare(next, node);
    else
        uv_timer_stop(&next->timer);
    tree_walk_clear(next->files->tree, &next->walk);
}

static void on_step(uv_timer_t *timer)
{
    struct next_track *next = container_of(timer, struct next_track, timer);

    if (clock_seconds() > next->until || next->files->core->closing) {
        uv_timer_stop(timer);
    } else if (!next->walk.paths && upstream_invites_guesses(next->files->upstream)) {
        next->walk = (struct tree_walk){.paths = memory_new(char *), .path_count = 1};
        next->walk.paths[0] = text_copy(next->path);
        waiter_start_over(&next->waiter);
        run_walk(&next->waiter);
    }
}

void next_track_follow(struct handle *handle)
{
    struct files *files = handle->files;
    const struct node *node = NULL;

    if (handle->next_track || !files->core->config->prefetch || files->core->closing)
        return;
    struct next_track *next = handle->next_track = memory_new(struct next_track);

    next->files = files;
    next->linear = handle->consumer.opened->linear;
    next->until = clock_seconds() + LONGEST_FOLLOWED;
    next->waiter.run = run_walk;
    uv_timer_init(&files->core->loop, &next->timer);
    if ((node = successor_of(handle->node)) &&
        prefetch_expect_next_track(files, node_key(files->tree, node))) {
        next->path = node_path(node, true);
        uv_timer_start(&next->timer, on_step, handle->consumer.plan.has_played ? 0 : STEP_MS,
                       STEP_MS);
    }
}

static void on_closed(uv_handle_t *timer)
{
    struct next_track *next = container_of(timer, struct next_track, timer);

    free(next->path);
    free(next);
}

void next_track_stop(struct handle *handle)
{
    struct next_track *next = handle->next_track;

    if (!next)
        return;
    waiter_cancel(&next->waiter);
    if (next->opened)
        open_object_release(next->opened);
    uv_close((uv_handle_t *)&next->timer, on_closed);
}
