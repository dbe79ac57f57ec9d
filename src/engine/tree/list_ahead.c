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
    WALKERS = 8,                    /* beyond that, the one that has rested longest gives way */
};

/* A node's walk_mark is a walk's serial times MARKS, plus what that walk knows of the folder. */
enum {
    ASKED = 1 << 0,
    OPENED = 1 << 1,
    EXHAUSTED = 1 << 2, /* nothing is left to list below it */
    MARKS = 1 << 3,
};

struct node_queue {
    struct node **nodes;
    size_t first, end, capacity;
};

/* One walk. */
struct walker {
    uint32_t serial;   /* 0 if the place is free */
    struct node *last; /* held */
    double opened_at;
    uint64_t caller;
    unsigned caller_top, top, deepest; /* depths; the first is the least of this caller's opens */
    bool branched;
    bool recurses; /* it has opened a folder while it had the one above open, as find and tar do */
    bool stops_short; /* at its deepest it has left subfolders unopened, as under find -maxdepth */
    uint64_t steps, asked, used, lead;
    struct node_queue frontier; /* held */
    struct node *outer;         /* `last` or above it: the frontier is all below this one */
};

struct list_ahead {
    struct tree *tree;
    uv_timer_t end_timer;
    struct deferred due;
    unsigned open_handles;
    struct node_queue held; /* remembered, as by the kernel */
    unsigned requests;
    uint32_t last_serial;
    unsigned turn;
    struct walker walkers[WALKERS];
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

static unsigned marks_of(const struct walker *walker, const struct node *node)
{
    return node->walk_mark / MARKS == walker->serial ? node->walk_mark % MARKS : 0;
}

static void mark(const struct walker *walker, struct node *node, unsigned marks)
{
    node->walk_mark = walker->serial * MARKS + (marks_of(walker, node) | marks);
}

/* The walk that has marked the folder, or NULL. */
static struct walker *walker_of(struct list_ahead *ahead, const struct node *node)
{
    for (size_t i = 0; i < WALKERS; i++)
        if (marks_of(&ahead->walkers[i], node))
            return &ahead->walkers[i];
    return NULL;
}

bool list_ahead_was_opened(const struct tree *tree, const struct node *node)
{
    const struct walker *walker = walker_of(tree->list_ahead, node);

    return walker && marks_of(walker, node) & OPENED;
}

static bool is_walking(const struct walker *walker)
{
    return walker->recurses || (walker->branched && walker->steps >= FEWEST_STEPS);
}

static bool is_followed(const struct tree *tree, const struct walker *walker)
{
    return is_walking(walker) && !tree->core->closing && upstream_invites_guesses(tree->upstream);
}

void list_ahead_announce(struct tree *tree, const struct node *top, bool whole)
{
    char *url = node_url(tree, top);

    if (!tree->core->names.single_file)
        upstream_expect_walk(tree->upstream, url, whole);
    free(url);
}

/* Listing many folders at once saves requests on any link, but is still a guess. */
static void announce_walk(struct tree *tree, const struct walker *walker)
{
    const struct node *top = walker->last;

    if (!is_walking(walker) || walker->stops_short || tree->core->config->metered ||
        !tree->core->config->prefetch)
        return;
    for (unsigned depth = node_depth(top); depth > walker->top; depth--)
        top = top->parent;
    list_ahead_announce(tree, top, false);
}

bool list_ahead_is_following(const struct tree *tree)
{
    for (size_t i = 0; i < WALKERS; i++)
        if (is_followed(tree, &tree->list_ahead->walkers[i]))
            return true;
    return false;
}

/* Queues the subfolders that may lead to something to list. Those that the walker has opened do, if
 * it goes breadth first. */
static void expand(struct walker *walker, struct node *node)
{
    const struct entries *entries = node->folder ? node->folder->entries : NULL;
    bool exhausted = true;

    if ((walker->stops_short || !walker->branched) && node_depth(node) >= walker->deepest)
        return;
    for (size_t i = 0; entries && i < entries->count; i++) {
        struct node *child = entries->nodes[i];

        if (child->attributes.kind != ENTRY_FOLDER || child->gone ||
            marks_of(walker, child) & EXHAUSTED)
            continue;
        exhausted = false;
        if (queue_length(&walker->frontier) == MOST_QUEUED)
            break;
        queue_push(&walker->frontier, node_hold(child));
    }
    if (exhausted)
        mark(walker, node, EXHAUSTED);
}

static void clear_frontier(struct walker *walker)
{
    for (struct node *node; (node = queue_pop(&walker->frontier));)
        node_release(node);
    node_release(walker->outer);
    walker->outer = NULL;
}

static void end_walk(struct walker *walker)
{
    clear_frontier(walker);
    free(walker->frontier.nodes);
    node_release(walker->last);
    *walker = (struct walker){0};
}

static void let_go(struct list_ahead *ahead, size_t kept)
{
    while (queue_length(&ahead->held) > kept)
        tree_forget(ahead->tree, queue_pop(&ahead->held), 1);
}

static void on_end(uv_timer_t *timer)
{
    struct list_ahead *ahead = container_of(timer, struct list_ahead, end_timer);

    for (size_t i = 0; i < WALKERS; i++)
        end_walk(&ahead->walkers[i]);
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
    struct walker *walker = walker_of(ahead, node);

    if (walker && walker->outer)
        expand(walker, node);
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
static struct node *next_folder(struct walker *walker)
{
    while (!queue_length(&walker->frontier) && node_depth(walker->outer) > walker->top) {
        struct node *inner = walker->outer;

        walker->outer = node_hold(inner->parent);
        node_release(inner);
        expand(walker, walker->outer);
    }
    return queue_pop(&walker->frontier);
}

static bool may_ask(const struct list_ahead *ahead, const struct walker *walker)
{
    unsigned slots = upstream_slots(ahead->tree->upstream);

    return ahead->requests < slots && walker->lead < MOST_LEAD &&
           walker->asked - walker->used <
               MAX(UNUSED_PER_STEP, slots / SLOTS_PER_UNUSED) * walker->steps;
}

/* Looks at the walk's next folder. Returns false if it has none, or has to wait. */
static bool advance(struct list_ahead *ahead, struct walker *walker)
{
    if (!walker->outer || !is_followed(ahead->tree, walker) || !may_ask(ahead, walker))
        return false;
    struct node *node = next_folder(walker);

    if (!node)
        return false;
    bool is_new = !marks_of(walker, node);

    if (is_new) {
        mark(walker, node, ASKED);
        walker->asked++;
        walker->lead++;
    }
    if (folder_is_current(node))
        expand(walker, node);
    else if (is_new)
        list_ahead_ask(ahead->tree, node);
    node_release(node);
    return true;
}

/* The walks take turns, so that they share the connections. */
static void on_due(struct deferred *due)
{
    struct list_ahead *ahead = container_of(due, struct list_ahead, due);
    unsigned left = MOST_LOOKED_AT;

    let_go(ahead, MOST_HELD);
    for (unsigned waiting = 0; left && waiting < WALKERS;) {
        bool advanced = advance(ahead, &ahead->walkers[++ahead->turn % WALKERS]);

        waiting = advanced ? 0 : waiting + 1;
        left -= advanced;
    }
    if (!left)
        deferred_soon(due);
}

static bool belongs_to(const struct walker *walker, const struct node *node)
{
    return marks_of(walker, node) ||
           (walker->serial && node->parent &&
            (marks_of(walker, node->parent) & OPENED || node->parent == walker->last->parent));
}

/* The latest walk in which the folder is a step, or NULL. Ends those that have rested too long. */
static struct walker *find_walk(struct list_ahead *ahead, const struct node *node)
{
    struct walker *found = NULL;

    for (struct walker *walker = ahead->walkers; walker < ahead->walkers + WALKERS; walker++) {
        if (clock_seconds() > walker->opened_at + END_MS / 1000.0)
            end_walk(walker);
        if (belongs_to(walker, node) && (!found || walker->opened_at > found->opened_at))
            found = walker;
    }
    return found;
}

static struct walker *begin_walk(struct list_ahead *ahead, unsigned depth)
{
    struct walker *oldest = ahead->walkers;

    for (struct walker *walker = oldest; walker < ahead->walkers + WALKERS; walker++)
        oldest = walker->opened_at < oldest->opened_at ? walker : oldest;
    end_walk(oldest);
    oldest->serial = ahead->last_serial = ahead->last_serial % (UINT32_MAX / MARKS) + 1;
    oldest->top = TREE_MAX_DEPTH;
    oldest->caller_top = oldest->deepest = depth;
    return oldest;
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
static void take_step(const struct tree *tree, struct walker *walker, const struct node *node,
                      uint64_t caller)
{
    unsigned depth = node_depth(node);

    walker->steps++;
    walker->caller_top = caller == walker->caller ? MIN(walker->caller_top, depth) : depth;
    walker->stops_short &= depth <= walker->deepest;
    walker->deepest = MAX(walker->deepest, depth);
    if (!walker->recurses && caller == walker->caller && walker->caller_top < depth &&
        tree_has_open(tree, node->parent)) {
        walker->recurses = true;
        walker->top = MIN(walker->top, walker->caller_top);
    }
    if (node->parent != walker->last) {
        walker->stops_short |=
            node_depth(walker->last) == walker->deepest && has_subfolders(walker->last);
        walker->branched = true;
        walker->top = MIN(walker->top, MIN(walker->caller_top, depth - 1));
    }
}

void list_ahead_note_open(struct tree *tree, struct node *node, uint64_t caller)
{
    struct list_ahead *ahead = tree->list_ahead;
    struct walker *walker = find_walk(ahead, node);
    const struct walker before = walker ? *walker : (struct walker){0};
    unsigned marks = marks_of(&before, node);

    /* Walkers open a folder again on their way back up. */
    if (marks & OPENED || tree->core->closing)
        return;
    if (walker)
        take_step(tree, walker, node, caller);
    else
        walker = begin_walk(ahead, node_depth(node));
    mark(walker, node, OPENED);
    walker->opened_at = clock_seconds();
    walker->caller = caller;
    node_release(walker->last);
    walker->last = node_hold(node);
    walker->used += (marks & ASKED) != 0;
    walker->lead = excess(walker->lead, 1);
    uv_timer_start(&ahead->end_timer, on_end, END_MS, 0);
    announce_walk(tree, walker);
    if (!is_followed(tree, walker))
        return;
    /* The frontier is far from the walker, or was drawn for other bounds. */
    if (!(marks & ASKED) || !walker->outer || !before.branched ||
        walker->stops_short != before.stops_short || walker->top != before.top) {
        clear_frontier(walker);
        walker->outer = node_hold(node);
        walker->lead = 0;
        if (folder_is_current(node))
            expand(walker, node);
        else
            start_job(ahead, node);
    }
    deferred_soon(&ahead->due);
}

void list_ahead_init(struct tree *tree)
{
    struct list_ahead *ahead = tree->list_ahead = memory_new(struct list_ahead);

    *ahead = (struct list_ahead){tree, .open_handles = 2};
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
    uv_close((uv_handle_t *)&ahead->end_timer, on_closed);
    uv_close((uv_handle_t *)&ahead->due.idle, on_closed);
}
