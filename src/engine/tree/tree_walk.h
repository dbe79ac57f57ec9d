/* Finds the nodes that paths name, and all the files below them. Loop thread only. */
#pragma once

#include "engine/tree/node.h"

#define TREE_WALK_MAX_NODES 5000000

struct node_list {
    struct node **nodes;
    size_t count, capacity;
};

/* Zeroed, apart from the first five. */
struct tree_walk {
    char **paths; /* from the root, encoded as in a URL; the walk's to free */
    size_t path_count;
    bool deep;     /* go into folders */
    bool lenient;  /* what is absent or cannot be read is passed over */
    int64_t since; /* unless 0, what was learned before then is asked again; ms since 1970 */

    struct node_list files; /* with their sizes known */
    struct node_list folders, held;
    struct pins doubts;      /* saved names that are listed, but could not be read */
    struct node *unanswered; /* a folder that was asked again in vain, so its old listing served */

    /* How far it has come. */
    int64_t began_at;
    size_t path, offset, folder;
    size_t asked; /* the folders before this one have been asked for */
    struct node *at;
    bool absent; /* the name below `at` */
    struct open_folder *open;
    uint64_t position;
};

/* The nodes stay valid until tree_walk_clear(). */
int tree_walk_run(struct tree *tree, struct waiter *waiter, struct tree_walk *walk,
                  struct error *error);
void tree_walk_clear(struct tree *tree, struct tree_walk *walk);

/* The cause of a negative errno from the engine, in a user's terms. */
const char *tree_walk_explain(const struct tree *tree, int result);
