#include "engine/tree/tree.h"

#include "base/clock.h"
#include "base/memory.h"
#include "engine/tree/attribute_fetch.h"
#include "engine/tree/folder.h"

#include "engine/tree/list_ahead.h"
#include "engine/tree/stale_attributes.h"

#include <errno.h>
#include <math.h>
#include <string.h>

enum { DOT_ENTRIES = 2 };

struct open_folder {
    struct list link;
    struct node *node;
    struct entries *entries;
};

/* The kernel's cache is never invalidated, so it must be short if a source can announce changes. */
static double kernel_seconds(const struct tree *tree, double seconds)
{
    return tree->core->freshness.announced ? fmin(seconds, 1) : seconds;
}

void tree_view(struct tree *tree, struct node *node, struct node_view *view)
{
    const struct attributes *attributes = &node->attributes;
    double listing = node->parent ? freshness_left(tree->core, node->parent->folder->fetched_at)
                                  : tree->core->config->ttl;

    /* A folder's mtime may move when it is next listed. */
    if (node->folder && node->folder->entries)
        listing = fmin(listing, freshness_left(tree->core, node->folder->fetched_at));
    *view = (struct node_view){
        .node = node_is_described(node) ? node : NULL,
        .name = node->name,
        .number = node->number,
        .folder = attributes->kind == ENTRY_FOLDER,
        .file = attributes->kind == ENTRY_FILE,
        .size =
            attributes->kind == ENTRY_FILE && attributes->size > 0 ? (uint64_t)attributes->size : 0,
        .executable = attributes->executable,
        .mtime = attributes->mtime,
        .valid_seconds = kernel_seconds(tree, fmin(listing, attribute_fetch_freshness(tree, node))),
    };
}

static int enter(struct tree *tree, struct waiter *waiter, struct node *node)
{
    if (node->attributes.kind != ENTRY_FOLDER)
        return -ENOTDIR;
    if (!node->folder && node_depth(node) >= TREE_MAX_DEPTH)
        return -ENAMETOOLONG;
    int result = folder_ready(tree, waiter, node);

    /* It is a folder to the kernel whatever the server now sends. */
    return result == -ENOTDIR ? -EIO : result;
}

int tree_lookup(struct tree *tree, struct waiter *waiter, struct node *parent, const char *name,
                struct node_view *view)
{
    *view = (struct node_view){0};
    if (strlen(name) > LISTING_MAX_NAME)
        return -ENAMETOOLONG;
    /* A waiter that has come as far as the attributes is done with the listing. */
    bool listed = waiter->waited & WAIT_ATTRIBUTES && !waiter->aborted && parent->folder->entries;
    int result = listed ? 0 : enter(tree, waiter, parent);
    if (result < 0)
        return result;

    struct folder *folder = parent->folder;
    struct node **place = entries_find(folder->entries, name);

    if (!place || (*place)->gone) {
        view->valid_seconds = kernel_seconds(tree, freshness_left(tree->core, folder->fetched_at));
        return -ENOENT;
    }
    result = attribute_fetch_ready(tree, waiter, folder, (size_t)(place - folder->entries->nodes));
    if (result == 0)
        tree_view(tree, *place, view);
    return result;
}

int tree_show(struct tree *tree, struct waiter *waiter, struct node *parent, const char *name,
              struct node_view *view)
{
    int result = tree_lookup(tree, waiter, parent, name, view);

    if (result < 0 || !view->node || !stale_attributes_is_due(tree, view->node))
        return result;
    /* What the lookup has found counts as current from here on. */
    waiter->waited |= WAIT_ATTRIBUTES;
    result = stale_attributes_apply(tree, waiter, view->node);
    struct node **place = entries_find(parent->folder->entries, name);

    if (result == 0 && place)
        tree_view(tree, *place, view);
    return result;
}

const struct node *tree_find(const struct tree *tree, const char *url)
{
    if (tree->core->names.single_file)
        return NULL;
    char *path = names_path(tree->core, url), *rest = path;
    const struct node *node = tree->root;

    while (node && rest && *rest) {
        struct node **place =
            entries_find(node->folder ? node->folder->entries : NULL, strsep(&rest, "/"));

        node = place ? *place : NULL;
    }
    free(path);
    return node;
}

void tree_remember(struct tree *tree, struct node *node)
{
    if (node->lookups++ == 0)
        map_put(&tree->known, (uintptr_t)node, node_hold(node));
}

void tree_forget(struct tree *tree, struct node *node, uint64_t count)
{
    if (!node->parent || (node->lookups -= count) > 0)
        return;
    map_remove(&tree->known, (uintptr_t)node);
    node->pages.known = false;
    folder_unload(node);
    node_release(node);
}

int tree_open_folder(struct tree *tree, struct waiter *waiter, struct node *node,
                     struct open_folder **opened)
{
    int result = enter(tree, waiter, node);

    if (result < 0)
        return result;
    struct open_folder *folder = memory_new(struct open_folder);

    folder->node = node_hold(node);
    folder->entries = node->folder->entries;
    folder->entries->references++;
    list_append(&tree->open_folders, &folder->link);
    *opened = folder;
    return 0;
}

bool tree_read_folder(struct tree *tree, const struct open_folder *folder, uint64_t *position,
                      struct node_view *view)
{
    const struct entries *entries = folder->entries;
    const struct node *self = folder->node;

    if (*position < DOT_ENTRIES) {
        bool up = (*position)++ == 1;

        *view =
            (struct node_view){.name = up ? ".." : ".",
                               .number = up && self->parent ? self->parent->number : self->number,
                               .folder = true};
        return true;
    }
    while (*position - DOT_ENTRIES < entries->count) {
        struct node *node = entries->nodes[(*position)++ - DOT_ENTRIES];

        if (node->gone)
            continue;
        tree_view(tree, node, view);
        if (entries != self->folder->entries || view->valid_seconds == 0 ||
            stale_attributes_is_due(tree, node))
            view->node = NULL;
        return true;
    }
    return false;
}

void tree_narrow_folder(struct open_folder *folder, struct entries *entries)
{
    entries_release(folder->entries);
    folder->entries = entries;
}

void tree_close_folder(struct open_folder *folder)
{
    list_remove(&folder->link);
    entries_release(folder->entries);
    node_release(folder->node);
    free(folder);
}

bool tree_has_open(const struct tree *tree, const struct node *node)
{
    list_for_each(link, &tree->open_folders)
        if (container_of(link, struct open_folder, link)->node == node)
            return true;
    return false;
}

struct tree_holding tree_holding(struct tree *tree, const struct node *node)
{
    char *name = node_saved_name(tree, node);
    uint64_t key = node_key(tree, node);
    const struct object *fallback = cache_find_fallback(tree->cache, key);
    const struct object *object = fallback ? fallback : cache_find(tree->cache, key);
    struct tree_holding holding = {.size = (uint64_t)node->attributes.size,
                                   .pinned = pins_cover(&tree->cache->pins, name)};

    free(name);
    if (!object || !object->summary.cached || !node->parent)
        return holding;
    const struct object_summary *summary = &object->summary;
    /* A listing with times confirms the files in it. */
    int64_t listed_at =
        node->attributes.listed_mtime == ATTRIBUTES_NO_TIME ? 0 : node->parent->folder->fetched_at;

    holding.stale = fallback || (node_is_described(node) && summary->size != holding.size) ||
                    node_has_moved_on(node, summary->checked_at) ||
                    freshness_left(tree->core, MAX(summary->checked_at, listed_at)) == 0;
    holding.size = summary->size;
    holding.cached = summary->cached;
    return holding;
}

void tree_init(struct tree *tree, struct fetcher *fetcher)
{
    struct attributes attributes = {.kind = ENTRY_FOLDER, .mtime = clock_wall_ms() / 1000};

    *tree = (struct tree){fetcher->core, fetcher->upstream, fetcher->cache, .fetcher = fetcher};
    tree->root = node_create(NULL, "", &attributes);
    tree->root->lookups = 1;
    list_init(&tree->open_folders);
    list_init(&tree->unsaved);
    list_ahead_init(tree);
    uv_timer_init(&tree->core->loop, &tree->save_timer);
}

void tree_close(struct tree *tree)
{
    list_ahead_close(tree);
    struct map known = tree->known;
    size_t cursor = 0;

    attribute_fetch_cancel_all(tree);
    list_for_each(link, &tree->open_folders)
        tree_close_folder(container_of(link, struct open_folder, link));
    tree->known = (struct map){0};
    for (struct node *node; (node = map_next(&known, &cursor));)
        tree_forget(tree, node, node->lookups);
    map_clear(&known);
    tree->root->lookups = 0;
    folder_unload(tree->root);
    /* Listings still being loaded hold nodes, which they let go of when they report. */
    store_flush(tree->core->store);
    node_release(tree->root);
    free(tree->core->names.root_url);
    uv_close((uv_handle_t *)&tree->save_timer, NULL);
}
