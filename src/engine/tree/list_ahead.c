#include "engine/tree/list_ahead.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "engine/tree/folder.h"
#include "engine/tree/tree.h"

#include <errno.h>
#include <string.h>

enum {
    FEWEST_STEPS = 3,
    UNUSED_PER_STEP = 4, /* or more, for a server that takes many requests at once */
    SLOTS_PER_UNUSED = 8,
    MOST_LEAD = 512,  /* folders asked for since the walker last went where none had been */
    MOST_HELD = 4096, /* beyond that the oldest are unloaded, and come back from the index */
    MOST_QUEUED = 4 * MOST_LEAD,
    MOST_LOOKED_AT = 4 * MOST_LEAD, /* in one turn */
    END_MS = 10000,                 /* with no open, after which a walk has ended */
};

/* How far a folder has come in the present walk. */
enum stage { UNSEEN, ASKED, OPENED, STAGES };

struct node_queue {
    struct node **nodes;
    size_t first, end, capacity;
};

struct list_ahead {
    struct tree *tree;
    uv_timer_t end_timer;
    struct deferred due;
    unsigned open_handles;
    struct node_queue held; /* remembered, as by the kernel */
    unsigned requests;

    /* The present walk. */
    uint32_t serial;
    struct node *last; /* held, or NULL */
    uint64_t caller;
    unsigned caller_top, top, deepest; /* depths; the first is the least of this caller's opens */
    bool branched;
    bool recurses; /* it has opened a folder while it had the one above open, as find and tar do */
    bool stops_short; /* at its deepest it has left subfolders unopened, as under find -maxdepth */
    uint64_t steps, asked, used, lead;
    struct node_queue frontier; /* held */
    struct node *outer;         /* `last` or above it: the frontier is all below this one */
};

struct job {
    struct waiter waiter;
    struct list_ahead *ahead;
    struct node *node;
    int64_t since; /* the demand under which it was started; see freshness_demand() */
};

static size_t queue_length(const struct node_queue *queue)
{
    return queue->end - queue->first;
}

static void queue_push(struct node_queue *queue, struct node *node)
{
    if (queue->first > queue_length(queue)) {
        memmove(queue->nodes, queue->nodes + queue->first,
                queue_length(queue) * sizeof(struct node *));
        queue->end -= queue->first;
        queue->first = 0;
    }
    queue->nodes =
        memory_grow(queue->nodes, &queue->capacity, queue->end + 1, sizeof(struct node *));
    queue->nodes[queue->end++] = node;
}

static struct node *queue_pop(struct node_queue *queue)
{
    return queue_length(queue) ? queue->nodes[queue->first++] : NULL;
}

static enum stage stage_of(const struct list_ahead *ahead, const struct node *node)
{
    return node->walk_mark / STAGES == ahead->serial ? (enum stage)(node->walk_mark % STAGES)
                                                     : UNSEEN;
}

static void mark(const struct list_ahead *ahead, struct node *node, enum stage stage)
{
    node->walk_mark = ahead->serial * STAGES + stage;
}

bool list_ahead_was_opened(const struct tree *tree, const struct node *node)
{
    return stage_of(tree->list_ahead, node) == OPENED;
}

bool list_ahead_is_following(const struct tree *tree)
{
    const struct list_ahead *ahead = tree->list_ahead;

    return (ahead->recurses || (ahead->branched && ahead->steps >= FEWEST_STEPS)) &&
           !tree->core->closing && upstream_invites_guesses(tree->upstream);
}

/* Queues the subfolders that the walker has not opened. */
static void expand(struct list_ahead *ahead, const struct node *node)
{
    const struct entries *entries = node->folder ? node->folder->entries : NULL;

    if (!entries ||
        ((ahead->stops_short || !ahead->branched) && node_depth(node) >= ahead->deepest))
        return;
    for (size_t i = 0; i < entries->count && queue_length(&ahead->frontier) < MOST_QUEUED; i++) {
        struct node *child = entries->nodes[i];

        if (child->attributes.kind == ENTRY_FOLDER && !child->gone &&
            stage_of(ahead, child) != OPENED)
            queue_push(&ahead->frontier, node_hold(child));
    }
}

static void clear_frontier(struct list_ahead *ahead)
{
    for (struct node *node; (node = queue_pop(&ahead->frontier));)
        node_release(node);
    node_release(ahead->outer);
    ahead->outer = NULL;
}

static void end_walk(struct list_ahead *ahead)
{
    clear_frontier(ahead);
    node_release(ahead->last);
    ahead->last = NULL;
    ahead->serial = ahead->serial % (UINT32_MAX / STAGES - 1) + 1;
    ahead->branched = ahead->recurses = ahead->stops_short = false;
    ahead->steps = ahead->asked = ahead->used = 0;
}

static void let_go(struct list_ahead *ahead, size_t kept)
{
    while (queue_length(&ahead->held) > kept)
        tree_forget(ahead->tree, queue_pop(&ahead->held), 1);
}

static void on_end(uv_timer_t *timer)
{
    struct list_ahead *ahead = container_of(timer, struct list_ahead, end_timer);

    end_walk(ahead);
    let_go(ahead, 0);
}

static void run_job(struct waiter *waiter)
{
    struct job *job = container_of(waiter, struct job, waiter);
    struct list_ahead *ahead = job->ahead;
    struct node *node = job->node;
    int64_t usual = freshness_demand(ahead->tree->core, job->since);
    int result = folder_ready(ahead->tree, waiter, node);

    freshness_demand(ahead->tree->core, usual);
    if (result == -EINPROGRESS)
        return;
    free(job);
    ahead->requests--;
    if (ahead->outer && stage_of(ahead, node) != UNSEEN)
        expand(ahead, node);
    queue_push(&ahead->held, node);
    /* Letting go is left to later, since the folder is in the middle of waking its waiters. */
    deferred_soon(&ahead->due);
    uv_timer_start(&ahead->end_timer, on_end, END_MS, 0);
}

static bool is_under_way(const struct node *node)
{
    return node->folder && (node->folder->loading || node->folder->refresh);
}

static void start_job(struct list_ahead *ahead, struct node *node)
{
    struct job *job = memory_new(struct job);

    *job = (struct job){{.run = run_job, .unhurried = true},
                        ahead,
                        node,
                        ahead->tree->core->freshness.demanded_since};
    tree_remember(ahead->tree, node);
    ahead->requests++;
    run_job(&job->waiter);
}

void list_ahead_ask(struct tree *tree, struct node *node)
{
    if (!folder_is_current(node) && !is_under_way(node) && !node->gone &&
        node_depth(node) < TREE_MAX_DEPTH)
        start_job(tree->list_ahead, node);
}

/* The next folder in order of breadth, or NULL. The caller releases it. */
static struct node *next_folder(struct list_ahead *ahead)
{
    while (!queue_length(&ahead->frontier) && node_depth(ahead->outer) > ahead->top) {
        struct node *inner = ahead->outer;

        ahead->outer = node_hold(inner->parent);
        node_release(inner);
        expand(ahead, ahead->outer);
    }
    return queue_pop(&ahead->frontier);
}

static bool may_ask(const struct list_ahead *ahead)
{
    unsigned slots = upstream_slots(ahead->tree->upstream);

    return ahead->requests < slots && ahead->lead < MOST_LEAD &&
           ahead->asked - ahead->used <
               MAX(UNUSED_PER_STEP, slots / SLOTS_PER_UNUSED) * ahead->steps;
}

static void on_due(struct deferred *due)
{
    struct list_ahead *ahead = container_of(due, struct list_ahead, due);
    struct node *node = NULL;

    let_go(ahead, MOST_HELD);
    if (!ahead->outer || !list_ahead_is_following(ahead->tree))
        return;
    for (int left = MOST_LOOKED_AT; left && may_ask(ahead) && (node = next_folder(ahead)); left--) {
        bool is_new = stage_of(ahead, node) == UNSEEN;

        if (is_new) {
            mark(ahead, node, ASKED);
            ahead->asked++;
            ahead->lead++;
        }
        if (folder_is_current(node))
            expand(ahead, node);
        else if (is_new)
            list_ahead_ask(ahead->tree, node);
        node_release(node);
    }
}

/* Whether the folder is one more step of the present walk. */
static bool continues(const struct list_ahead *ahead, const struct node *node)
{
    return ahead->last && node->parent &&
           (stage_of(ahead, node->parent) == OPENED || node->parent == ahead->last->parent);
}

static void begin_walk(struct list_ahead *ahead, unsigned depth)
{
    end_walk(ahead);
    ahead->top = TREE_MAX_DEPTH;
    ahead->caller_top = ahead->deepest = depth;
}

static bool has_subfolders(const struct node *node)
{
    const struct entries *entries = node->folder ? node->folder->entries : NULL;

    for (size_t i = 0; entries && i < entries->count; i++)
        if (entries->nodes[i]->attributes.kind == ENTRY_FOLDER)
            return true;
    return false;
}

/* A walk may be any number of programs. One of them is taken to go through all that is below the
 * highest folder that it has opened; several, only through the folders in which they have branched.
 */
static void take_step(struct list_ahead *ahead, const struct node *node, uint64_t caller)
{
    unsigned depth = node_depth(node);

    ahead->steps++;
    ahead->caller_top = caller == ahead->caller ? MIN(ahead->caller_top, depth) : depth;
    ahead->stops_short &= depth <= ahead->deepest;
    ahead->deepest = MAX(ahead->deepest, depth);
    if (!ahead->recurses && caller == ahead->caller && ahead->caller_top < depth &&
        tree_has_open(ahead->tree, node->parent)) {
        ahead->recurses = true;
        ahead->top = MIN(ahead->top, ahead->caller_top);
    }
    if (node->parent != ahead->last) {
        ahead->stops_short |=
            node_depth(ahead->last) == ahead->deepest && has_subfolders(ahead->last);
        ahead->branched = true;
        ahead->top = MIN(ahead->top, MIN(ahead->caller_top, depth - 1));
    }
}

void list_ahead_note_open(struct tree *tree, struct node *node, uint64_t caller)
{
    struct list_ahead *ahead = tree->list_ahead;
    enum stage stage = stage_of(ahead, node);
    unsigned top = ahead->top;
    bool had_branched = ahead->branched, stopped_short = ahead->stops_short;

    /* Walkers open a folder again on their way back up. */
    if (stage == OPENED || tree->core->closing)
        return;
    if (stage == ASKED || continues(ahead, node))
        take_step(ahead, node, caller);
    else
        begin_walk(ahead, node_depth(node));
    mark(ahead, node, OPENED);
    ahead->caller = caller;
    node_release(ahead->last);
    ahead->last = node_hold(node);
    ahead->used += stage == ASKED;
    ahead->lead = excess(ahead->lead, 1);
    uv_timer_start(&ahead->end_timer, on_end, END_MS, 0);
    if (!list_ahead_is_following(tree))
        return;
    /* The frontier is far from the walker, or was drawn for other bounds. */
    if (stage != ASKED || !ahead->outer || !had_branched || ahead->stops_short != stopped_short ||
        ahead->top != top) {
        clear_frontier(ahead);
        ahead->outer = node_hold(node);
        ahead->lead = 0;
        if (folder_is_current(node))
            expand(ahead, node);
        else
            start_job(ahead, node);
    }
    deferred_soon(&ahead->due);
}

void list_ahead_init(struct tree *tree)
{
    struct list_ahead *ahead = tree->list_ahead = memory_new(struct list_ahead);

    *ahead = (struct list_ahead){tree, .serial = 1, .open_handles = 2};
    uv_timer_init(&tree->core->loop, &ahead->end_timer);
    deferred_init(&ahead->due, &tree->core->loop, on_due);
    ahead->end_timer.data = ahead->due.idle.data = ahead;
}

static void on_closed(uv_handle_t *handle)
{
    struct list_ahead *ahead = handle->data;

    if (--ahead->open_handles == 0)
        free(ahead);
}

void list_ahead_close(struct tree *tree)
{
    struct list_ahead *ahead = tree->list_ahead;

    on_end(&ahead->end_timer);
    free(ahead->held.nodes);
    free(ahead->frontier.nodes);
    uv_close((uv_handle_t *)&ahead->end_timer, on_closed);
    uv_close((uv_handle_t *)&ahead->due.idle, on_closed);
}
