#include "engine/tree/tree_walk.h"

#include "base/memory.h"
#include "base/text.h"
#include "engine/tree/folder.h"

#include "base/clock.h"
#include "base/numbers.h"
#include "engine/tree/attribute_fetch.h"
#include "engine/tree/list_ahead.h"
#include "engine/tree/tree.h"

#include <errno.h>
#include <string.h>

const char *tree_walk_explain(const struct tree *tree, int result)
{
    switch (-result) {
    case EHOSTUNREACH:
        if (data_plan_is_spent(tree->core))
            return "not cached, and data_limit is reached";
        return tree->core->config->offline ? "not cached, and the mount is offline"
                                           : "the server cannot be reached, or keeps failing";
    case ESTALE:
        return "it keeps changing on the server";
    case ENOSPC:
        return "no room in the cache, or its disk is full";
    case E2BIG:
        return "over 5,000,000 files and folders";
    case ESHUTDOWN:
        return "the mount has ended";
    default:
        return strerror(-result);
    }
}

static void append(struct node_list *list, struct node *node)
{
    list->nodes = memory_grow(list->nodes, &list->capacity, list->count + 1, sizeof(*list->nodes));
    list->nodes[list->count++] = node;
}

/* Remembering a node as the kernel would keeps a folder's listing loaded. */
static int look_up(struct tree *tree, struct waiter *waiter, struct tree_walk *walk,
                   struct node *parent, const char *name, struct node **node)
{
    struct node_view view;
    int result = walk->held.count < TREE_WALK_MAX_NODES
                     ? tree_lookup(tree, waiter, parent, name, &view)
                     : -E2BIG;

    if (result == -EINPROGRESS)
        return result;
    waiter_start_over(waiter);
    if (result == 0) {
        tree_remember(tree, view.node);
        append(&walk->held, *node = view.node);
    }
    return result;
}

/* A program would get the old listing after a brief silence. A walk that must ask waits for the
 * answer. Returns 0 or -EINPROGRESS: the lookup that follows meets any other failure. */
static int await_listing(struct tree *tree, struct waiter *waiter, struct tree_walk *walk,
                         struct node *node)
{
    struct folder *folder = node->folder;

    if (!walk->since || !folder || waiter->waited & WAIT_ATTRIBUTES)
        return 0;
    int result = folder_ready(tree, waiter, node);

    if (result == 0 && folder->fetched_at < walk->since) {
        if (folder->refresh)
            result = waiter_park(tree->core, waiter, &folder->waiters, WAIT_LISTING);
        else if (waiter->result < 0 && !walk->unanswered)
            walk->unanswered = node;
    }
    return result == -EINPROGRESS ? result : 0;
}

static void take(struct tree_walk *walk, struct node *node)
{
    append(node->attributes.kind == ENTRY_FOLDER ? &walk->folders : &walk->files, node);
}

static int resolve(struct tree *tree, struct waiter *waiter, struct tree_walk *walk,
                   const char *path)
{
    int result = 0;

    if (!walk->at)
        walk->at = tree->root;
    while (result == 0 && path[walk->offset]) {
        if (await_listing(tree, waiter, walk, walk->at) == -EINPROGRESS)
            return -EINPROGRESS;
        size_t length = strcspn(path + walk->offset, "/");
        char *segment = text_format("%.*s", (int)length, path + walk->offset),
             *name = url_decode(segment);

        struct node *parent = walk->at;

        result = look_up(tree, waiter, walk, parent, name, &walk->at);
        /* Absent from a listing that was there to read, as opposed to listed and then refused. */
        walk->absent = result == -ENOTDIR || (result == -ENOENT && parent->folder->entries &&
                                              !entries_find(parent->folder->entries, name));
        if (result == 0)
            walk->offset += length + (path[walk->offset + length] == '/');
        free(name);
        free(segment);
    }
    if (result == 0)
        take(walk, walk->at);
    if (result == 0 && walk->deep && walk->at->attributes.kind == ENTRY_FOLDER)
        list_ahead_announce(tree, walk->at, true);
    return result;
}

static bool can_pass_over(const struct tree *tree, const struct tree_walk *walk, int result)
{
    return walk->lenient && result != -EINPROGRESS && result != -ECANCELED &&
           result != -ESHUTDOWN && result != -E2BIG &&
           upstream_health(tree->upstream) != HEALTH_DOWN;
}

static void doubt(const struct tree *tree, struct tree_walk *walk, const char *path)
{
    char *name = names_saved_of_path(tree->core, path);

    pins_add(&walk->doubts, name);
    free(name);
}

static void doubt_node(const struct tree *tree, struct tree_walk *walk, const struct node *node)
{
    char *path = node_path(node, true);

    doubt(tree, walk, path);
    free(path);
}

/* A name that is listed and answers 404 may well be back. */
static void doubt_the_gone(const struct tree *tree, struct tree_walk *walk, const struct node *node)
{
    const struct entries *entries = node->folder ? node->folder->entries : NULL;

    for (size_t i = 0; entries && i < entries->count; i++)
        if (entries->nodes[i]->gone)
            doubt_node(tree, walk, entries->nodes[i]);
}

static int read_folder(struct tree *tree, struct waiter *waiter, struct tree_walk *walk,
                       struct node *folder)
{
    enum { DOT_ENTRIES = 2 };
    struct node_view view;

    if (!walk->open) {
        /* A listing that came while the walk ran is good for it, whatever the ttl. */
        if (folder->folder && folder->folder->entries &&
            folder->folder->fetched_at > walk->began_at)
            waiter->waited |= WAIT_LISTING;
        int result = await_listing(tree, waiter, walk, folder);

        if (result == 0)
            result = tree_open_folder(tree, waiter, folder, &walk->open);
        if (result < 0)
            return result;
        walk->position = DOT_ENTRIES;
        folder->folder->names_ahead = ATTRIBUTE_FETCH_MOST_AHEAD;
    }
    for (uint64_t next = walk->position; tree_read_folder(tree, walk->open, &next, &view);
         walk->position = next) {
        struct node *node = NULL;

        /* One listing serves for all of its names, whatever the ttl. */
        waiter->waited |= WAIT_LISTING;
        int result = look_up(tree, waiter, walk, folder, view.name, &node);
        if (result == 0)
            take(walk, node);
        else if (result != -ENOENT && can_pass_over(tree, walk, result))
            doubt_node(tree, walk, folder);
        else if (result != -ENOENT)
            return result;
    }
    tree_close_folder(walk->open);
    walk->open = NULL;
    return 0;
}

/* Returns 0 if the walk can go on without the path, which it takes over. */
static int fail(struct tree *tree, struct tree_walk *walk, int result, char *path,
                struct error *error)
{
    char *shown = url_decode(*path ? path : ".");

    error_format(error, "%s: %s", shown, tree_walk_explain(tree, result));
    if (can_pass_over(tree, walk, result)) {
        doubt(tree, walk, path);
        result = 0;
    }
    free(shown);
    free(path);
    return result;
}

/* Keeps the server busy with the folders that come next. */
static void list_following(struct tree *tree, struct tree_walk *walk)
{
    size_t end =
        MIN(walk->folder + 2 * (size_t)upstream_slots(tree->upstream), walk->folders.count);

    if (upstream_is_cut_off(tree->upstream))
        return;
    for (walk->asked = MAX(walk->asked, walk->folder + 1); walk->asked < end; walk->asked++)
        list_ahead_ask(tree, walk->folders.nodes[walk->asked]);
}

static int run(struct tree *tree, struct waiter *waiter, struct tree_walk *walk,
               struct error *error)
{
    for (; walk->path < walk->path_count; walk->path++) {
        const char *path = walk->paths[walk->path];
        int result = resolve(tree, waiter, walk, path);

        if (result < 0 && !(walk->lenient && walk->absent) &&
            (result = fail(tree, walk, result, text_copy(path), error)) < 0)
            return result;
        walk->at = NULL;
        walk->offset = 0;
    }
    for (; walk->deep && walk->folder < walk->folders.count; walk->folder++) {
        struct node *folder = walk->folders.nodes[walk->folder];
        int result = read_folder(tree, waiter, walk, folder);

        list_following(tree, walk);
        if (result < 0 && result != -ENOENT && !can_pass_over(tree, walk, result))
            return fail(tree, walk, result, node_path(folder, true), error);
        if (result < 0)
            doubt_node(tree, walk, folder);
        doubt_the_gone(tree, walk, folder);
        waiter_start_over(waiter);
    }
    return 0;
}

int tree_walk_run(struct tree *tree, struct waiter *waiter, struct tree_walk *walk,
                  struct error *error)
{
    if (!walk->began_at)
        walk->began_at = clock_wall_ms();
    int64_t usual = freshness_demand(tree->core, walk->since);
    int result = run(tree, waiter, walk, error);

    freshness_demand(tree->core, usual);
    return result;
}

void tree_walk_clear(struct tree *tree, struct tree_walk *walk)
{
    if (walk->open)
        tree_close_folder(walk->open);
    while (walk->held.count)
        tree_forget(tree, walk->held.nodes[--walk->held.count], 1);
    for (size_t i = 0; i < walk->path_count; i++)
        free(walk->paths[i]);
    pins_clear(&walk->doubts);
    free(walk->paths);
    free(walk->held.nodes);

    free(walk->files.nodes);
    free(walk->folders.nodes);
    *walk = (struct tree_walk){0};
}
