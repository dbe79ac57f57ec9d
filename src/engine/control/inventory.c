#include "engine/control/inventory.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "base/report.h"
#include "engine/control/status.h"
#include "engine/tree/tree.h"
#include "engine/tree/tree_walk.h"

#include <errno.h>

struct inventory_total {
    uint64_t size, cached, files, whole_files;
    bool stale;
    bool has_unknown; /* a size or a listing */
};

/* A server may list any size, and JSON holds 63 bits. */
static uint64_t add_bytes(uint64_t a, uint64_t b)
{
    return MIN(a + b, (uint64_t)INT64_MAX);
}

static void add(struct inventory_total *total, const struct inventory_total *part)
{
    total->size = add_bytes(total->size, part->size);
    total->cached += part->cached;
    total->files += part->files;
    total->whole_files += part->whole_files;
    total->stale |= part->stale;
    total->has_unknown |= part->has_unknown;
}

static struct inventory_total total_of_file(struct tree *tree, const struct node *node)
{
    struct tree_holding holding = tree_holding(tree, node);
    bool known = holding.size != TREE_UNKNOWN_SIZE;

    return (struct inventory_total){known ? holding.size : 0,       holding.cached, 1,
                                    holding.cached == holding.size, holding.stale,  !known};
}

static json_t *row_of_folder(const struct layers *engine, const struct node *node,
                             const struct inventory_total *total)
{
    json_t *row = status_of_path(engine, node, total->cached);

    report_count(row, "size", total->size);
    report_flag(row, "stale", total->stale);
    report_count(row, "files", total->files);
    report_count(row, "whole_files", total->whole_files);
    report_flag(row, "complete", !total->has_unknown);
    return row;
}

/* Takes one step into the totals. Returns the row that it completes, if that is wanted. */
static json_t *count(struct inventory *inventory, enum known_step step)
{
    const struct known_walk *walk = &inventory->walk;
    size_t level = walk->depth - inventory->top;

    inventory->totals =
        memory_grow(inventory->totals, &inventory->capacity, level + 1, sizeof(*inventory->totals));
    struct inventory_total *total = &inventory->totals[level];

    if (step == KNOWN_ENTER) {
        *total = (struct inventory_total){.has_unknown = !known_walk_frame(walk)->entries};
        return NULL;
    }
    if (step == KNOWN_FILE) {
        struct inventory_total file = total_of_file(inventory->engine->tree, walk->node);

        add(total, &file);
        return inventory->recursive || !level ? status_of_path(inventory->engine, walk->node, 0)
                                              : NULL;
    }
    if (level)
        add(total - 1, total);
    return inventory->recursive || level <= 1 ? row_of_folder(inventory->engine, walk->node, total)
                                              : NULL;
}

static int explain(struct inventory *inventory, int result, struct error *error)
{
    const struct known_walk *walk = &inventory->walk;

    if (result == -ENOENT && !known_walk_frame(walk)->entries)
        return error_set(error, result, "not known, since its folder has never been listed");
    return error_set(error, result, "%s", tree_walk_explain(inventory->engine->tree, result));
}

static int run(struct inventory *inventory, struct waiter *waiter, const char *path, json_t **own)
{
    struct tree *tree = inventory->engine->tree;
    struct known_walk *walk = &inventory->walk;

    if (!inventory->top) {
        int result = known_walk_follow(tree, waiter, walk, path);

        if (result < 0)
            return result;
        if (walk->node->attributes.kind != ENTRY_FOLDER) {
            *own = status_of_path(inventory->engine, walk->node, 0);
            return 0;
        }
        known_walk_descend(tree, walk, walk->node);
        inventory->top = walk->depth;
    }
    for (;;) {
        int step = known_walk_step(tree, waiter, walk, inventory->top);

        if (step < 0)
            return step;
        json_t *row = count(inventory, (enum known_step)step);

        if (step == KNOWN_LEAVE && walk->depth == inventory->top) {
            *own = row;
            return 0;
        }
        if (row)
            inventory->sink.take(inventory->sink.owner, row);
    }
}

int inventory_run(struct inventory *inventory, struct waiter *waiter, const char *path,
                  json_t **own, struct error *error)
{
    int result = run(inventory, waiter, path, own);

    if (result == -EINPROGRESS)
        return result;
    if (result < 0)
        explain(inventory, result, error);
    known_walk_clear(inventory->engine->tree, &inventory->walk);
    free(inventory->totals);
    return result;
}
