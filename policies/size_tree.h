/* Objects in order of size: a B+ tree whose branches summarise what lies below them.
 *
 * 1. A change only marks its path stale. size_tree_summarise() catches up, so a run of hits
 *    pays for each node once.
 * 2. A branch's memo belongs to the search, and is dropped when anything below it changes.
 * 3. Only the root may be empty. */
#pragma once

#include "policies/policy.h"
#include "policies/timeline.h"

enum { SIZE_TREE_ITEMS = 32, SIZE_TREE_BRANCHES = 12 };

#define SIZE_TREE_NO_SLOT UINT32_MAX

struct size_item {
    uint64_t size;
    policy_handle handle; /* orders equal sizes */
    struct stamp stamp;
    bool evictable;
};

struct size_summary {
    uint64_t first_size, last_size;
    uint32_t count;
    uint32_t last_count; /* how many have `last_size` */
    /* Of the evictable items only: */
    struct stamp oldest;  /* its slot is SIZE_TREE_NO_SLOT if there is none */
    uint32_t first_group; /* of the first one */
};

/* What rank_search.c knew of a branch when it last looked inside. */
struct size_memo {
    double lowest;                       /* no score was below this */
    double time_slope;                   /* the most a score gains per recency rank */
    double size_slopes[2];               /* the least and the most it gains per size rank */
    int32_t newest, smallest, preceding; /* the ranks of that moment */
};

struct size_branch {
    /* No item below comes before this pair. Meaningless in a node's first branch. */
    uint64_t size;
    policy_handle handle;
    bool is_stale, has_memo;
    struct size_node *node;
    struct size_summary summary;
    struct size_memo memo;
};

struct size_node {
    uint32_t length;
    bool is_leaf;
    /* A node is allocated only as long as its own kind needs. */
    _Alignas(uint64_t) unsigned char elements[];
};

struct size_tree {
    struct size_branch root;
};

static inline struct size_item *size_node_items(struct size_node *leaf)
{
    return (struct size_item *)(void *)leaf->elements;
}

static inline struct size_branch *size_node_branches(struct size_node *node)
{
    return (struct size_branch *)(void *)node->elements;
}

/* Gives the next item, in order of size and then of handle. */
typedef struct size_item size_tree_source_fn(void *context);

/* Makes a zeroed tree usable, with `count` items. Far faster than inserting them. */
void size_tree_build(struct size_tree *tree, size_t count, size_tree_source_fn *source,
                     void *context);

/* Leaves the tree zeroed. Harmless if it was. */
void size_tree_clear(struct size_tree *tree);

static inline bool size_tree_is_built(const struct size_tree *tree)
{
    return tree->root.node != NULL;
}

void size_tree_insert(struct size_tree *tree, const struct size_item *item);

/* The item must be there. */
void size_tree_remove(struct size_tree *tree, uint64_t size, policy_handle handle);

/* An item, which must be there, for the caller to change its stamp or `evictable` before the next
 * call on the tree. */
struct size_item *size_tree_edit(struct size_tree *tree, uint64_t size, policy_handle handle);

/* Brings every summary up to date. The tree must not be empty. */
void size_tree_summarise(struct size_tree *tree);
