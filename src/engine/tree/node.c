#include "engine/tree/node.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "store/hash.h"

#include <string.h>

enum { ROOT_NUMBER = 1, FALLEN_BACK_MS = 2000 };

struct node *node_create(struct node *parent, const char *name, const struct attributes *attributes)
{
    size_t size = strlen(name) + 1;
    struct node *node = memory_zeroed(1, sizeof(*node) + size);

    node->parent = parent ? node_hold(parent) : NULL;
    node->attributes = *attributes;
    /* Never 0 or the root's, and positive for programs that print it signed. */
    node->number = parent ? hash_text(name, parent->number) >> 1 | 2 : ROOT_NUMBER;
    node->references = 1;
    memcpy(node->name, name, size);
    return node;
}

struct node *node_hold(struct node *node)
{
    node->references++;
    return node;
}

void node_release(struct node *node)
{
    while (node && --node->references == 0) {
        struct node *parent = node->parent;

        free(node->link);
        free(node->folder);
        free(node);
        node = parent;
    }
}

void node_set_link(struct node *node, const char *link)
{
    free(node->link);
    node->link = text_copy(link);
}

unsigned node_depth(const struct node *node)
{
    unsigned depth = 0;

    for (; node->parent; node = node->parent)
        depth++;
    return depth;
}

char *node_url(const struct tree *tree, const struct node *node)
{
    if (!node->parent || tree->core->names.single_file)
        return text_copy(tree->core->names.root_url);
    char *folder = node_url(tree, node->parent);
    char *url = url_child(folder, node->name, node->attributes.kind == ENTRY_FOLDER);

    free(folder);
    return url;
}

struct upstream_request *node_ask(struct tree *tree, struct node *node,
                                  const struct upstream_request *pattern, upstream_done_fn *done,
                                  void *owner)
{
    char *url = node_url(tree, node_hold(node));
    struct upstream_request *request = upstream_ask(tree->upstream, url, pattern, done, owner);

    free(url);
    return request;
}

char *node_saved_name(const struct tree *tree, const struct node *node)
{
    char *url = node_url(tree, node);

    url[strlen(url) - url_is_folder(url)] = '\0';
    char *name = names_saved(tree->core, url);
    free(url);
    return name;
}

uint64_t node_key(const struct tree *tree, const struct node *node)
{
    char *name = node_saved_name(tree, node);
    uint64_t key = hash_text(name, 0);

    free(name);
    return key;
}

char *node_path(const struct node *node, bool encoded)
{
    if (!node->parent)
        return text_copy("");
    char *above = node_path(node->parent, encoded);
    char *folder = text_format("%s%s", above, *above ? "/" : "");
    char *path =
        encoded ? url_child(folder, node->name, false) : text_format("%s%s", folder, node->name);

    free(folder);
    free(above);
    return path;
}

bool node_has_just_fallen_back(const struct node *node)
{
    int64_t now_ms = clock_wall_ms();

    return node->attributes.fallen_back && node->attributes.probed_at <= now_ms &&
           node->attributes.probed_at > now_ms - FALLEN_BACK_MS;
}

struct entries *entries_create(size_t capacity)
{
    struct entries *entries = memory_zeroed(1, sizeof(*entries) + capacity * sizeof(struct node *));

    entries->references = 1;
    return entries;
}

void entries_release(struct entries *entries)
{
    if (!entries || --entries->references > 0)
        return;
    for (size_t i = 0; i < entries->count; i++)
        node_release(entries->nodes[i]);
    free(entries);
}

static int compare_name(const void *name, const void *place)
{
    return strcmp(name, (*(struct node *const *)place)->name);
}

struct node **entries_find(struct entries *entries, const char *name)
{
    return entries
               ? bsearch(name, entries->nodes, entries->count, sizeof(struct node *), compare_name)
               : NULL;
}
