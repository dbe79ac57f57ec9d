#include "engine/tree/holdback.h"

#include "engine/fetch/content.h"
#include "engine/state.h"
#include "engine/tree/inspect.h"

#include <stdlib.h>

static bool is_cut_off(const struct engine *engine)
{
    return !engine->supply.count &&
           (origin_is_down(engine->origin) || waiters_have_given_up(engine));
}

/* The whole copy that would be read although the node has moved on, or NULL. */
static const struct object *find_older(const struct engine *engine, const struct node *node)
{
    if (node->facts.kind != ENTRY_FILE || !(engine->catalog.pinned_objects || is_cut_off(engine)))
        return NULL;
    uint64_t key = node_key(engine, node);
    const struct object *object = catalog_find_fallback(&engine->catalog, key);

    if (object)
        return object;
    object = catalog_find(&engine->catalog, key);
    return object && object->summary.cached == object->summary.size &&
                   node_has_moved_on(node, object->summary.checked_at) &&
                   (object->summary.pinned || is_cut_off(engine))
               ? object
               : NULL;
}

bool holdback_is_due(const struct engine *engine, const struct node *node)
{
    /* An empty file is opened with no look at the cache. */
    return node->facts.listed_size != FACTS_FALLEN_BACK && node->facts.size > 0 &&
           find_older(engine, node);
}

int holdback_apply(struct engine *engine, struct waiter *waiter, struct node *node)
{
    if (waiter->aborted || !holdback_is_due(engine, node))
        return waiter->aborted;
    const struct object *object = find_older(engine, node);
    bool fallback = object == catalog_find_fallback(&engine->catalog, object->summary.key);
    char *url = node_url(&engine->tree, node);
    struct content *content = content_acquire(engine, url, object->summary.size, fallback);
    int result = 0;

    if (content->phase == CONTENT_LOADING && !(waiter->waited & WAIT_RECORD))
        result = waiter_park(engine, waiter, &content->openers, WAIT_RECORD);
    /* The listing may have changed while the file has not. */
    if (content->phase == CONTENT_BOUND && !fallback && !is_cut_off(engine) &&
        !(waiter->waited & WAIT_VERSION)) {
        content_check(content, true);
        result = waiter_park_briefly(engine, waiter, &content->checkers, WAIT_VERSION);
    }
    if (content->phase == CONTENT_BOUND && result == 0)
        inspect_fall_back(node, &content->version);
    content_release(content);
    free(url);
    return result;
}
