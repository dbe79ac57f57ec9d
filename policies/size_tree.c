#include "policies/size_tree.h"

#include "base/memory.h"
#include "base/numbers.h"

#include <assert.h>
#include <string.h>

/* A new tree's nodes have room to grow. */
enum { BUILT_ITEMS = SIZE_TREE_ITEMS * 3 / 4, BUILT_BRANCHES = SIZE_TREE_BRANCHES * 3 / 4 };

static size_t element_size(const struct size_node *node)
{
    return node->is_leaf ? sizeof(struct size_item) : sizeof(struct size_branch);
}

static uint32_t room(const struct size_node *node)
{
    return node->is_leaf ? SIZE_TREE_ITEMS : SIZE_TREE_BRANCHES;
}

static unsigned char *element(struct size_node *node, uint32_t index)
{
    return node->elements + index * element_size(node);
}

static struct size_node *create_node(bool is_leaf)
{
    const struct size_node header = {.is_leaf = is_leaf};
    struct size_node *node =
        memory_zeroed(1, sizeof(header) + room(&header) * element_size(&header));

    node->is_leaf = is_leaf;
    return node;
}

static void destroy_node(struct size_node *node)
{
    for (uint32_t i = 0; !node->is_leaf && i < node->length; i++)
        destroy_node(size_node_branches(node)[i].node);
    free(node);
}

static void insert_element(struct size_node *node, uint32_t index, const void *value)
{
    memmove(element(node, index + 1), element(node, index),
            (node->length++ - index) * element_size(node));
    memcpy(element(node, index), value, element_size(node));
}

static void remove_element(struct size_node *node, uint32_t index)
{
    memmove(element(node, index), element(node, index + 1),
            (--node->length - index) * element_size(node));
}

/* Moves the elements of `from`, starting at `index`, to the end of `to`. */
static void move_tail(struct size_node *to, struct size_node *from, uint32_t index)
{
    uint32_t count = from->length - index;

    memcpy(element(to, to->length), element(from, index), count * element_size(from));
    to->length += count;
    from->length = index;
}

/* Marks a branch as changed, and returns its node. */
static struct size_node *enter(struct size_branch *branch)
{
    branch->is_stale = true;
    return branch->node;
}

/* Both look-ups count instead of bisecting: the loads then overlap, and no jump is mispredicted
 * unless sizes are equal. */
static uint32_t find_branch(struct size_node *node, uint64_t size, policy_handle handle)
{
    const struct size_branch *branches = size_node_branches(node);
    uint32_t index = 0;

    for (uint32_t i = 1; i < node->length; i++)
        index += branches[i].size < size;
    while (index + 1 < node->length && branches[index + 1].size == size &&
           branches[index + 1].handle <= handle)
        index++;
    return index;
}

static uint32_t find_item(struct size_node *leaf, uint64_t size, policy_handle handle)
{
    const struct size_item *items = size_node_items(leaf);
    uint32_t index = 0;

    for (uint32_t i = 0; i < leaf->length; i++)
        index += items[i].size < size;
    while (index < leaf->length && items[index].size == size && items[index].handle < handle)
        index++;
    return index;
}

/* A branch to `node`, which is not empty. */
static struct size_branch branch_to(struct size_node *node)
{
    return (struct size_branch){
        .size = node->is_leaf ? size_node_items(node)->size : size_node_branches(node)->size,
        .handle = node->is_leaf ? size_node_items(node)->handle : size_node_branches(node)->handle,
        .is_stale = true,
        .node = node,
    };
}

static void split_child(struct size_node *parent, uint32_t index)
{
    struct size_node *left = enter(&size_node_branches(parent)[index]);
    struct size_node *right = create_node(left->is_leaf);

    move_tail(right, left, left->length / 2);

    struct size_branch branch = branch_to(right);

    insert_element(parent, index + 1, &branch);
}

/* Joins the children at `index` and after it, if that leaves room to grow. */
static void merge_children(struct size_node *parent, uint32_t index)
{
    struct size_branch *left = &size_node_branches(parent)[index], *right = left + 1;

    if (left->node->length + right->node->length > room(left->node) * 7 / 8)
        return;
    if (!right->node->is_leaf) {
        size_node_branches(right->node)->size = right->size;
        size_node_branches(right->node)->handle = right->handle;
    }
    move_tail(enter(left), right->node, 0);
    free(right->node);
    remove_element(parent, index + 1);
}

static void tidy_child(struct size_node *parent, uint32_t index)
{
    struct size_node *child = size_node_branches(parent)[index].node;

    if (child->length == 0) {
        free(child);
        remove_element(parent, index);
    } else if (child->length < room(child) / 2) {
        if (index + 1 < parent->length)
            merge_children(parent, index);
        if (index > 0)
            merge_children(parent, index - 1);
    }
}

/* Spreads `count` items evenly below a node of the height that is built to hold `span`. */
static struct size_branch build(size_t count, size_t span, size_tree_source_fn *source,
                                void *context)
{
    struct size_node *node = create_node(span == BUILT_ITEMS);

    if (node->is_leaf) {
        while (node->length < count)
            size_node_items(node)[node->length++] = source(context);
        return branch_to(node);
    }
    span /= BUILT_BRANCHES;
    for (size_t children = divide_up(count, span); children > 0; children--) {
        size_t share = count / children;

        size_node_branches(node)[node->length++] = build(share, span, source, context);
        count -= share;
    }
    return branch_to(node);
}

void size_tree_build(struct size_tree *tree, size_t count, size_tree_source_fn *source,
                     void *context)
{
    size_t span = BUILT_ITEMS;

    while (span < count)
        span *= BUILT_BRANCHES;
    tree->root = build(count, span, source, context);
}

void size_tree_clear(struct size_tree *tree)
{
    if (size_tree_is_built(tree))
        destroy_node(tree->root.node);
    *tree = (struct size_tree){0};
}

void size_tree_insert(struct size_tree *tree, const struct size_item *item)
{
    struct size_node *node = enter(&tree->root);

    if (node->length == room(node)) {
        node = create_node(false);
        insert_element(node, 0, &tree->root);
        tree->root.node = node;
    }
    while (!node->is_leaf) {
        uint32_t index = find_branch(node, item->size, item->handle);
        struct size_node *child = enter(&size_node_branches(node)[index]);

        if (child->length == room(child)) {
            split_child(node, index);
            child = size_node_branches(node)[find_branch(node, item->size, item->handle)].node;
        }
        node = child;
    }
    insert_element(node, find_item(node, item->size, item->handle), item);
}

static void remove_below(struct size_node *node, uint64_t size, policy_handle handle)
{
    if (node->is_leaf) {
        uint32_t index = find_item(node, size, handle);

        assert(index < node->length && size_node_items(node)[index].handle == handle);
        remove_element(node, index);
    } else {
        uint32_t index = find_branch(node, size, handle);

        remove_below(enter(&size_node_branches(node)[index]), size, handle);
        tidy_child(node, index);
    }
}

void size_tree_remove(struct size_tree *tree, uint64_t size, policy_handle handle)
{
    remove_below(enter(&tree->root), size, handle);
    while (!tree->root.node->is_leaf && tree->root.node->length == 1) {
        struct size_node *old = tree->root.node;

        tree->root.node = size_node_branches(old)->node;
        free(old);
    }
}

struct size_item *size_tree_edit(struct size_tree *tree, uint64_t size, policy_handle handle)
{
    struct size_node *node = enter(&tree->root);

    while (!node->is_leaf)
        node = enter(&size_node_branches(node)[find_branch(node, size, handle)]);

    uint32_t index = find_item(node, size, handle);

    assert(index < node->length && size_node_items(node)[index].handle == handle);
    return &size_node_items(node)[index];
}

/* Extends `whole` by the `part` that follows it. */
static inline void append_summary(struct size_summary *whole, const struct size_summary *part)
{
    if (whole->count == 0)
        whole->first_size = part->first_size;
    whole->count += part->count;
    whole->last_count =
        part->last_count + (part->last_size == whole->last_size) * whole->last_count;
    whole->last_size = part->last_size;
    if (whole->oldest.slot == SIZE_TREE_NO_SLOT)
        whole->first_group = part->first_group;
    if (part->oldest.slot < whole->oldest.slot)
        whole->oldest = part->oldest;
}

static struct size_summary summarise_item(const struct size_item *item)
{
    return (struct size_summary){
        .first_size = item->size,
        .last_size = item->size,
        .count = 1,
        .last_count = 1,
        .oldest = {item->evictable ? item->stamp.slot : SIZE_TREE_NO_SLOT, item->stamp.group},
        .first_group = item->stamp.group,
    };
}

static void summarise(struct size_branch *branch)
{
    struct size_node *node = branch->node;
    struct size_summary whole = {.oldest.slot = SIZE_TREE_NO_SLOT};

    for (uint32_t i = 0; i < node->length; i++) {
        if (node->is_leaf) {
            struct size_summary part = summarise_item(&size_node_items(node)[i]);

            append_summary(&whole, &part);
        } else {
            struct size_branch *child = &size_node_branches(node)[i];

            if (child->is_stale)
                summarise(child);
            append_summary(&whole, &child->summary);
        }
    }
    branch->summary = whole;
    branch->is_stale = false;
    branch->has_memo = false;
}

void size_tree_summarise(struct size_tree *tree)
{
    if (tree->root.is_stale)
        summarise(&tree->root);
}
