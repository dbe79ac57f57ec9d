#include "engine/tree/uncached_filter.h"

#include "engine/tree/tree.h"

#include <errno.h>

bool uncached_filter_applies(const struct tree *tree)
{
    return tree->core->config->hide_uncached && upstream_health(tree->upstream) != HEALTH_UP;
}

/* An empty folder lacks nothing either. */
static bool is_whole(struct tree *tree, const struct known_walk *walk, int step)
{
    const struct entries *entries = known_walk_frame(walk)->entries;

    if (step == KNOWN_ENTER)
        return walk->depth > 1 && entries && !entries->count;
    if (step != KNOWN_FILE)
        return false;
    struct tree_holding holding = tree_holding(tree, walk->node);

    return holding.cached == holding.size;
}

int uncached_filter_run(struct tree *tree, struct waiter *waiter, struct uncached_filter *filter,
                        struct node *folder, struct entries **shown)
{
    struct known_walk *walk = &filter->walk;
    int step = 0;

    if (!walk->depth)
        known_walk_descend(tree, walk, folder);
    while ((step = known_walk_step(tree, waiter, walk, 1)) >= 0 && step != KNOWN_END) {
        if (!filter->shown)
            filter->shown =
                entries_create(walk->frames[0].entries ? walk->frames[0].entries->count : 0);
        if (!is_whole(tree, walk, step))
            continue;
        filter->shown->nodes[filter->shown->count++] =
            node_hold(walk->depth > 1 ? walk->frames[1].node : walk->node);
        known_walk_skip(walk, 2);
    }
    if (step == -EINPROGRESS)
        return step;
    known_walk_clear(tree, walk);
    if (step < 0)
        entries_release(filter->shown);
    else
        *shown = filter->shown;
    filter->shown = NULL;
    return step < 0 ? step : 0;
}
