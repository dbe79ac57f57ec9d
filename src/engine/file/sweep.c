#include "engine/file/sweep.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "engine/file/files.h"
#include "engine/tree/attribute_fetch.h"
#include "engine/tree/folder.h"
#include "engine/tree/list_ahead.h"

#include <errno.h>

enum {
    LEAST_SCORE = -8,
    MOST_SCORE = 256,
    SEVERAL_ENDINGS = 3,
    FIRST_UNUSED = 4,
    LEAD_PER_SLOT = 4,
    FOLDERS_AHEAD = 8, /* asked for at once, when the cursor meets one that is not listed */
    MOST_STEPS = 4096, /* of the cursor, for one open */
};

/* With no open for this long, a sweep has ended. */
static const double END_SECONDS = 10;

/* A folder that the cursor is in. It goes round the entries twice: for files, and for folders. */
struct sweep_frame {
    struct node *node;
    struct entries *entries; /* the folder's own, or a copy in order of inode numbers */
    size_t first, step;
    bool has_asked; /* for the listing of the subfolder at `step` */
};

static bool is_passed(const struct sweep *sweep, const struct node *node)
{
    return node->sweep_mark / 2 == sweep->serial;
}

static bool is_opened(const struct sweep *sweep, const struct node *node)
{
    return node->sweep_mark == 2 * sweep->serial + 1;
}

static void mark(const struct sweep *sweep, struct node *node, bool opened)
{
    node->sweep_mark = 2 * sweep->serial + opened;
}

static int compare_inodes(const void *left, const void *right)
{
    uint64_t a = (*(struct node *const *)left)->number, b = (*(struct node *const *)right)->number;

    return (a > b) - (a < b);
}

/* The cursor goes into a listed folder, and starts after the entry `after` if that is not NULL. */
static void enter(struct sweep *sweep, struct node *folder, const struct node *after)
{
    const struct entries *listed = folder->folder->entries;
    struct entries *entries = folder->folder->entries;
    struct node **place = after ? entries_find(entries, after->name) : NULL;

    if (sweep->by_inode && listed->count <= WALK_MOST_SORTED) {
        entries = entries_create(listed->count);
        for (; entries->count < listed->count; entries->count++)
            entries->nodes[entries->count] = node_hold(listed->nodes[entries->count]);
        qsort(entries->nodes, entries->count, sizeof(struct node *), compare_inodes);
        place = after ? bsearch(&after, entries->nodes, entries->count, sizeof(struct node *),
                                compare_inodes)
                      : NULL;
    } else {
        entries->references++;
    }
    sweep->frames = memory_grow(sweep->frames, &sweep->frame_capacity, sweep->frame_count + 1,
                                sizeof(*sweep->frames));
    sweep->frames[sweep->frame_count++] = (struct sweep_frame){
        node_hold(folder), entries, .first = place ? (size_t)(place - entries->nodes) + 1 : 0};
}

static void leave(struct sweep *sweep)
{
    struct sweep_frame *frame = &sweep->frames[--sweep->frame_count];

    entries_release(frame->entries);
    node_release(frame->node);
}

static struct node *node_at(const struct sweep_frame *frame, size_t step)
{
    return frame->entries->nodes[(frame->first + step) % frame->entries->count];
}

static void enter_from_top(struct sweep *sweep, struct node *node)
{
    if (node->parent != sweep->top)
        enter_from_top(sweep, node->parent);
    if (node->parent->folder->entries) {
        mark(sweep, node->parent, false);
        enter(sweep, node->parent, node);
    }
}

static void clear_cursor(struct sweep *sweep)
{
    while (sweep->frame_count)
        leave(sweep);
    sweep->lead = (struct sweep_amount){0};
}

static bool is_unentered_folder(const struct sweep *sweep, const struct node *node)
{
    return node->attributes.kind == ENTRY_FOLDER && !node->gone && !is_passed(sweep, node) &&
           node_depth(node) <= sweep->deepest;
}

/* Returns whether the cursor must wait for the listing of the subfolder that it is at. */
static bool awaits_listing(struct files *files, struct sweep_frame *frame)
{
    const struct sweep *sweep = &files->prefetch.sweep;
    const struct folder *folder = node_at(frame, frame->step)->folder;
    size_t end = MIN(2 * frame->entries->count, frame->step + MOST_STEPS);

    if (frame->has_asked)
        return folder && (folder->loading || folder->refresh);
    frame->has_asked = true;
    for (size_t step = frame->step, asked = 0; step < end && asked < FOLDERS_AHEAD; step++) {
        if (is_unentered_folder(sweep, node_at(frame, step))) {
            list_ahead_ask(files->tree, node_at(frame, step));
            asked++;
        }
    }
    return true;
}

static bool is_wanted_file(const struct sweep *sweep, const struct node *node)
{
    return node->attributes.kind == ENTRY_FILE && node->attributes.size != 0 && !node->gone &&
           !is_passed(sweep, node) &&
           (__builtin_popcountll(sweep->endings) >= SEVERAL_ENDINGS ||
            sweep->endings >> walk_ending_of(node->name) & 1);
}

/* Whether one more file keeps within the bounds. Those in the reader's own folder are sure enough
 * not to count as possible waste. */
static bool may_pass(const struct files *files, uint64_t bytes, bool near)
{
    const struct sweep *sweep = &files->prefetch.sweep;
    uint64_t room = prefetch_room(files);

    return sweep->lead.files < LEAD_PER_SLOT * (uint64_t)upstream_slots(files->upstream) &&
           sweep->lead.bytes + bytes <= room &&
           excess(sweep->passed.bytes + bytes, sweep->used.bytes) <= room + sweep->used.bytes / 8 &&
           (near ||
            sweep->passed.files - sweep->used.files < FIRST_UNUSED + 2 * sweep->used.files) &&
           prefetch_may_queue(files);
}

/* A file whose listing gives no size. */
struct sizing {
    struct waiter waiter;
    struct files *files;
    struct node *node;
};

static void on_sized(struct waiter *waiter)
{
    struct sizing *sizing = container_of(waiter, struct sizing, waiter);
    struct files *files = sizing->files;
    struct sweep *sweep = &files->prefetch.sweep;
    struct node *node = sizing->node;

    if (!waiter->aborted && node->attributes.size > 0 && !node->retired && is_passed(sweep, node) &&
        upstream_invites_guesses(files->upstream)) {
        uint64_t bytes = prefetch_bytes_of(node, sweep->reads_whole);

        sweep->passed.bytes += bytes;
        sweep->lead.bytes += bytes;
        if (sweep->lead.bytes <= prefetch_room(files))
            prefetch_guess(files, node, bytes, PREFETCH_SWEEP);
    }
    node_release(node);
    free(sizing);
}

static void guess_once_sized(struct files *files, struct node *node)
{
    struct sizing *sizing = memory_new(struct sizing);

    *sizing = (struct sizing){{.run = on_sized}, files, node_hold(node)};
    if (attribute_fetch_await(files->tree, &sizing->waiter, node) != -EINPROGRESS)
        on_sized(&sizing->waiter);
}

/* Moves the cursor by one entry. Returns false if it has to stay. */
static bool step(struct files *files, const struct node *opened)
{
    struct sweep *sweep = &files->prefetch.sweep;
    struct sweep_frame *frame = &sweep->frames[sweep->frame_count - 1];
    size_t count = frame->entries->count;

    if (frame->step >= 2 * count) {
        leave(sweep);
        return true;
    }
    struct node *node = node_at(frame, frame->step);
    bool enters = frame->step >= count && is_unentered_folder(sweep, node);

    if (frame->step < count && is_wanted_file(sweep, node)) {
        uint64_t bytes = node_is_described(node) ? prefetch_bytes_of(node, sweep->reads_whole) : 0;

        if (!may_pass(files, bytes, node->parent == opened->parent))
            return false;
        mark(sweep, node, false);
        sweep->passed = (struct sweep_amount){sweep->passed.files + 1, sweep->passed.bytes + bytes};
        sweep->lead = (struct sweep_amount){sweep->lead.files + 1, sweep->lead.bytes + bytes};
        if (bytes)
            prefetch_guess(files, node, bytes, PREFETCH_SWEEP);
        else
            guess_once_sized(files, node);
    }
    if (enters && !folder_is_current(node) && awaits_listing(files, frame))
        return false;
    frame->step++;
    frame->has_asked = false;
    if (enters && folder_is_current(node)) {
        mark(sweep, node, false);
        enter(sweep, node, NULL);
    }
    return true;
}

static void start_over(struct files *files)
{
    struct sweep *sweep = &files->prefetch.sweep;

    clear_cursor(sweep);
    node_release(sweep->top);
    prefetch_judge(&files->prefetch, sweep->passed.files, sweep->used.files);
    *sweep = (struct sweep){sweep->serial % (UINT32_MAX / 2 - 1) + 1, .frames = sweep->frames,
                            .frame_capacity = sweep->frame_capacity};
}

static bool is_below(const struct node *node, const struct node *folder)
{
    while (node && node != folder)
        node = node->parent;
    return node;
}

/* Returns whether the sweep has grown to take the file in. */
static bool widen(struct sweep *sweep, const struct node *node)
{
    struct node *top = sweep->top ? sweep->top : node->parent;
    unsigned depth = node_depth(node->parent);
    uint64_t ending = UINT64_C(1) << walk_ending_of(node->name);

    while (!is_below(node, top))
        top = top->parent;
    bool grown =
        top != sweep->top || depth > sweep->deepest ||
        (!(sweep->endings & ending) && __builtin_popcountll(sweep->endings) < SEVERAL_ENDINGS);

    node_hold(top);
    node_release(sweep->top);
    sweep->top = top;
    sweep->deepest = MAX(sweep->deepest, depth);
    sweep->endings |= ending;
    return grown;
}

static void note_use(struct sweep *sweep, const struct node *node)
{
    uint64_t bytes = prefetch_bytes_of(node, sweep->reads_whole);

    sweep->used = (struct sweep_amount){sweep->used.files + 1, sweep->used.bytes + bytes};
    sweep->lead =
        (struct sweep_amount){excess(sweep->lead.files, 1), excess(sweep->lead.bytes, bytes)};
}

void sweep_note_open(struct files *files, struct node *node, const struct walk *walk)
{
    struct sweep *sweep = &files->prefetch.sweep;
    unsigned steps = walk->tracks[walk_order_of(walk)].steps;
    double now = clock_seconds();

    if (!sweep->top || now > sweep->opened_at + END_SECONDS)
        start_over(files);
    sweep->opened_at = now;
    if (is_opened(sweep, node))
        return;
    bool foreseen = is_passed(sweep, node), grown = widen(sweep, node);

    mark(sweep, node, true);
    if (foreseen)
        note_use(sweep, node);
    if (steps >= 2)
        sweep->by_inode = walk_order_of(walk) == WALK_INODES;
    sweep->score =
        CLAMP(sweep->score + 2 * (int)walk->completed - !foreseen, LEAST_SCORE, MOST_SCORE);

    /* Within one folder, an order that can be foreseen is followed by prefetch.c. */
    bool crosses = sweep->top != node->parent || sweep->deepest > node_depth(node->parent);
    bool sweeps =
        crosses
            ? sweep->score >= 2 * (int)files->prefetch.least_steps
            : (foreseen || steps < 2) &&
                  walk_seems_to_want_all(walk, list_ahead_was_opened(files->tree, node->parent));

    if (!sweeps || !upstream_invites_guesses(files->upstream)) {
        clear_cursor(sweep);
        return;
    }
    if (!foreseen || grown) {
        clear_cursor(sweep);
        enter_from_top(sweep, node);
    }
    for (int left = MOST_STEPS; left && sweep->frame_count && step(files, node); left--)
        continue;
}

void sweep_close(struct sweep *sweep)
{
    clear_cursor(sweep);
    node_release(sweep->top);
    free(sweep->frames);
}
