/* The names below the root, as nodes.
 *
 * 1. A file's node is one version of it. Once shown, its size and mtime never change, and the
 *    kernel's pages for it are of that version alone. A change makes a new node, and retires the
 *    old one, which lives on for the handles that have it open.
 * 2. A node is referred to by the entry lists that list it, its children, its handles, the requests
 *    made for it, and once by the kernel.
 * 3. A folder keeps its entry list while the kernel knows it.
 *
 * Loop thread only. */
#pragma once

#include "engine/fetch/fetcher.h"

/* In place of a listed time, where the listing has none. */
#define ATTRIBUTES_NO_TIME INT64_MIN

/* What is known of a name. Saved with its folder's listing. */
struct attributes {
    int64_t size, mtime; /* as shown; the size may be LISTING_UNKNOWN_SIZE */
    int64_t listed_size, listed_mtime;
    int64_t modified;   /* the last Last-Modified seen, or 0 */
    int64_t noticed_at; /* when it appeared or was last seen to change; milliseconds since 1970 */
    int64_t probed_at;
    uint8_t kind, listed_kind; /* enum entry_kind */
    /* It was probed long enough after its last change that another would alter the listed time. */
    bool settled;
    /* The node shows an older, cached version than the listing does, and has no listed size.
     * Nothing replaces it for a moment, so that the open that it was made for finds it. */
    bool fallen_back;
    bool executable;
};

/* Which version of a file the kernel's pages for a node hold. */
struct page_version {
    bool known;   /* the node has been opened */
    bool trusted; /* `id` is a version_digest(); otherwise it is the id of one object */
    uint64_t id;
};

struct node {
    struct node *parent;   /* NULL for the root */
    struct folder *folder; /* NULL until the folder is read */
    char *link;            /* as in struct listing_entry: a secret, and mostly NULL */
    struct attributes attributes;
    uint64_t number; /* the inode number: a hash of the path, so the same in every mount */
    uint64_t lookups;
    struct page_version pages;
    uint32_t walk_mark, sweep_mark; /* list_ahead.c's and sweep.c's */
    uint32_t references;
    uint32_t handles;           /* that are open */
    struct open_object *opened; /* what they read */
    bool drops_pages; /* every open drops them, because the node has served two versions */
    bool retired;
    bool gone; /* listed, but the server does not have it */
    char name[];
};

/* A folder's nodes in order of name. An open folder keeps the one it started with. */
struct entries {
    unsigned references;
    size_t count;
    struct node *nodes[];
};

/* The tree layer. */
struct tree {
    struct core *core;
    struct upstream *upstream;
    struct cache *cache;
    struct fetcher *fetcher;
    struct node *root;
    struct map known;             /* nodes that the kernel knows, by address */
    struct map attribute_fetches; /* by the address of their node */
    struct list_ahead *list_ahead;
    bool lists_local_times; /* the last listed time that was held against a version was another */
    struct list open_folders, unsaved;
    uv_timer_t save_timer;

    /* A mount's to set; see invalidation.h. Called off the loop. */
    void (*invalidate)(void *context, const struct node *folder, const char *name);
    void *invalidate_context;
};

/* With one reference. */
struct node *node_create(struct node *parent, const char *name,
                         const struct attributes *attributes);
struct node *node_hold(struct node *node);
void node_release(struct node *node);

/* Copies `link`, which may be NULL. */
void node_set_link(struct node *node, const char *link);

/* The root's is 0. */
unsigned node_depth(const struct node *node);

/* The caller frees it. */
char *node_url(const struct tree *tree, const struct node *node);

/* upstream_ask() about the node, which is held once more for `done` to release. */
struct upstream_request *node_ask(struct tree *tree, struct node *node,
                                  const struct upstream_request *pattern, upstream_done_fn *done,
                                  void *owner);

/* What the cache calls the node, with no final slash. The caller frees it. */
char *node_saved_name(const struct tree *tree, const struct node *node);

/* The key of the node's objects. */
uint64_t node_key(const struct tree *tree, const struct node *node);

/* From the root, which is ""; with `encoded`, as in a URL. The caller frees it. */
char *node_path(const struct node *node, bool encoded);

/* Whether the name has been seen to change since an object was last confirmed. */
static inline bool node_has_moved_on(const struct node *node, int64_t checked_at)
{
    return node->attributes.noticed_at > checked_at;
}

/* Whether the listing gives an exact size and a time, and has shown no change since `checked_at`.
 */
static inline bool node_is_listed_unchanged(const struct node *node, int64_t checked_at)
{
    const struct attributes *attributes = &node->attributes;

    return attributes->listed_size == attributes->size &&
           attributes->listed_mtime != ATTRIBUTES_NO_TIME && !node->retired &&
           !node_has_moved_on(node, checked_at);
}

/* Whether its type and size are known, if perhaps no longer current. */
static inline bool node_is_described(const struct node *node)
{
    return node->attributes.kind == ENTRY_FOLDER || node->attributes.size != LISTING_UNKNOWN_SIZE;
}

bool node_has_just_fallen_back(const struct node *node);

/* With one reference, and no nodes yet. */
struct entries *entries_create(size_t capacity);

/* NULL is allowed. */
void entries_release(struct entries *entries);

/* The place of the node of that name, or NULL. `entries` may be NULL. */
struct node **entries_find(struct entries *entries, const char *name);
