#include "engine/tree/stale_attributes.h"

#include "engine/fetch/open_object.h"
#include "engine/tree/attribute_fetch.h"

#include <math.h>
#include <stdlib.h>

static bool is_cut_off(const struct tree *tree)
{
    return upstream_is_cut_off(tree->upstream);
}

/* The whole copy that would be read although the node has moved on, or NULL. */
static const struct object *find_older(const struct tree *tree, const struct node *node)
{
    if (node->attributes.kind != ENTRY_FILE || !(tree->cache->pinned_objects || is_cut_off(tree)))
        return NULL;
    uint64_t key = node_key(tree, node);
    const struct object *object = cache_find_fallback(tree->cache, key);

    if (object)
        return object->unproven ? NULL : object;
    object = cache_find(tree->cache, key);
    return object && object->summary.cached == object->summary.size &&
                   node_has_moved_on(node, object->summary.checked_at) &&
                   (object->summary.pinned || is_cut_off(tree))
               ? object
               : NULL;
}

bool stale_attributes_is_due(const struct tree *tree, const struct node *node)
{
    /* An empty file is opened with no look at the cache. */
    return !node->attributes.fallen_back && node->attributes.size > 0 && find_older(tree, node);
}

int stale_attributes_apply(struct tree *tree, struct waiter *waiter, struct node *node)
{
    if (waiter->aborted || !stale_attributes_is_due(tree, node))
        return waiter->aborted;
    const struct object *object = find_older(tree, node);
    bool fallback = object == cache_find_fallback(tree->cache, object->summary.key);
    char *url = node_url(tree, node);
    struct open_object *opened =
        open_object_acquire(tree->fetcher, url, object->summary.size, fallback);
    int result = 0;

    if (opened->phase == OPEN_OBJECT_LOADING && !(waiter->waited & WAIT_RECORD))
        result = waiter_park(tree->core, waiter, &opened->openers, WAIT_RECORD);
    /* The listing may have changed while the file has not. */
    if (opened->phase == OPEN_OBJECT_BOUND && !fallback && !is_cut_off(tree) &&
        !(waiter->waited & WAIT_VERSION)) {
        open_object_check(opened, true);
        result = upstream_wait_briefly(tree->upstream, waiter, &opened->checkers, WAIT_VERSION);
    }
    if (opened->phase == OPEN_OBJECT_BOUND && result == 0 && !opened->object->unproven)
        attribute_fetch_fall_back(node, &opened->version);
    open_object_release(opened);
    free(url);
    return result;
}
