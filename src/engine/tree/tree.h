/* The remote tree, in the terms of a file system. Loop thread only.
 *
 * A node is valid from tree_remember() until as many tree_forget(); the root always is. */
#pragma once

#include "engine/tree/node.h"

/* Deeper than PATH_MAX lets most programs go; it stops a server's link loops. */
#define TREE_MAX_DEPTH 256

struct open_folder;

struct node_view {
    struct node *node; /* NULL unless the attributes are known */
    const char *name;
    uint64_t number;   /* the inode number, the same in every mount */
    bool folder, file; /* neither if the type is not known yet */
    bool executable;
    uint64_t size;
    int64_t mtime;
    double valid_seconds; /* how long all this may be cached */
};

void tree_view(struct tree *tree, struct node *node, struct node_view *view);

/* On -ENOENT, `view->valid_seconds` says how long the absence may be cached. */
int tree_lookup(struct tree *tree, struct waiter *waiter, struct node *parent, const char *name,
                struct node_view *view);

/* The same for a program, which must be shown the version that it would read. */
int tree_show(struct tree *tree, struct waiter *waiter, struct node *parent, const char *name,
              struct node_view *view);

void tree_remember(struct tree *tree, struct node *node);
void tree_forget(struct tree *tree, struct node *node, uint64_t count);

/* The names stay the same for as long as the folder is open. */
int tree_open_folder(struct tree *tree, struct waiter *waiter, struct node *node,
                     struct open_folder **opened);

/* Views the first entry at or after `*position` and moves past it; false at the end. The first
 * two are "." and "..". */
bool tree_read_folder(struct tree *tree, const struct open_folder *folder, uint64_t *position,
                      struct node_view *view);

/* Takes over `entries`, which are some of the folder's, in place of those that it was opened with.
 */
void tree_narrow_folder(struct open_folder *folder, struct entries *entries);

void tree_close_folder(struct open_folder *folder);
bool tree_has_open(const struct tree *tree, const struct node *node);

#define TREE_UNKNOWN_SIZE ((uint64_t)LISTING_UNKNOWN_SIZE)

/* What the cache holds of a file; for a folder only `pinned` means anything. */
struct tree_holding {
    uint64_t size,
        cached; /* of the version that is cached, if one is; or TREE_UNKNOWN_SIZE and 0 */
    bool pinned;
    bool stale; /* known to have changed, or not confirmed within the ttl */
};

struct tree_holding tree_holding(struct tree *tree, const struct node *node);

/* Turns the loop until it is known what the mounted URL is, a folder or a single file, and the root
 * has a listing. One saved in the cache will do if the server is out of reach. */
int root_discover(struct tree *tree, struct error *error);

void tree_init(struct tree *tree, struct fetcher *fetcher);
void tree_close(struct tree *tree);

/* The node that a loaded listing has for the URL, or NULL. It lasts until the loop next turns. */
const struct node *tree_find(const struct tree *tree, const char *url);
