#include "engine/tree/inspect.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "engine/state.h"
#include "engine/tree/folder.h"

#include <errno.h>
#include <math.h>

/* The kernel looks up one name of a folder at a time, so parallel requests have to be guessed:
 * each lookup that must wait widens the stretch of following names that is asked for with it. */
enum { FIRST_AHEAD = 4, AHEAD_GROWTH = 4, MOST_AHEAD = 256 };

/* No listing's times are coarser. */
enum { COARSEST_LISTED_SECONDS = 60 };

struct inspection {
    struct engine *engine;
    struct node *node;
    struct order *order;
    struct list waiters;
};

bool inspect_is_described(const struct node *node)
{
    return node->facts.kind == ENTRY_FOLDER || node->facts.size != LISTING_UNKNOWN_SIZE;
}

double inspect_time_to_live(const struct engine *engine, const struct node *node)
{
    const struct facts *facts = &node->facts;

    if (!inspect_is_described(node))
        return 0;
    if (node_has_just_fallen_back(node))
        return 1;
    /* The newer version may be whole at any moment. */
    if (facts->listed_size == FACTS_FALLEN_BACK)
        return fmin(1, engine_time_to_live(engine, facts->probed_at));
    /* A listing that has been contradicted would not show the file changing back. */
    if (facts->kind == ENTRY_FOLDER ||
        (facts->listed_size == LISTING_UNKNOWN_SIZE ? facts->settled
                                                    : facts->listed_size == facts->size))
        return INFINITY;
    return engine_time_to_live(engine, facts->probed_at);
}

struct node *inspect_learn(struct node *node, const struct version *seen, bool changed)
{
    struct facts facts = node->facts;
    bool shown = inspect_is_described(node);
    int64_t now_ms = clock_wall_ms();

    changed |= seen->size != facts.size ||
               (facts.modified && seen->modified && facts.modified != seen->modified);
    facts.kind = ENTRY_FILE;
    facts.size = seen->size;
    facts.modified = seen->modified;
    facts.probed_at = now_ms;
    if (shown && changed) {
        /* Tools like rsync must see some difference. */
        int64_t mtime = seen->modified ? seen->modified : now_ms / 1000;

        facts.mtime = mtime == facts.mtime && seen->size == node->facts.size ? mtime + 1 : mtime;
        facts.noticed_at = now_ms;
        facts.settled = false;
        if (facts.listed_size == FACTS_FALLEN_BACK)
            facts.listed_size = LISTING_UNKNOWN_SIZE;
        return folder_replace(node, &facts, false);
    }
    if (!shown && seen->modified)
        facts.mtime = seen->modified;
    node->facts = facts;
    folder_mark_unsaved(node->parent->folder);
    return node;
}

bool inspect_fall_back(struct node *node, const struct version *cached)
{
    struct facts facts = node->facts;
    /* With no time of its own to show, the node may be showing the newer version's. */
    bool same_time = !cached->modified || facts.modified == cached->modified ||
                     (!facts.modified && facts.mtime <= cached->modified &&
                      facts.mtime > cached->modified - COARSEST_LISTED_SECONDS);

    if (facts.size == cached->size && same_time && !node->retired)
        return false;
    facts.kind = ENTRY_FILE;
    facts.size = cached->size;
    facts.listed_size = FACTS_FALLEN_BACK;
    facts.modified = cached->modified;
    facts.mtime = cached->modified ? cached->modified : facts.mtime - 1;
    facts.probed_at = facts.noticed_at = clock_wall_ms();
    folder_replace(node, &facts, false);
    return true;
}

/* With the origin out of reach, a cached copy is all that can give a file's size. */
static int describe_from_cache(struct engine *engine, struct node *node, int failure)
{
    uint64_t key = node_key(engine, node);
    const struct object *object = catalog_find_fallback(&engine->catalog, key);

    if (!object)
        object = catalog_find(&engine->catalog, key);
    if (!object || !object->summary.cached || failure != -EHOSTUNREACH)
        return failure;
    inspect_fall_back(node, &(struct version){.size = (int64_t)object->summary.size});
    return 0;
}

static void take_result(struct node *node, const struct probe_result *found)
{
    if (found->folder) {
        struct facts facts = node->facts;

        facts.kind = ENTRY_FOLDER;
        folder_replace(node, &facts, false);
        return;
    }
    node = inspect_learn(node, &found->version, false);
    if (node)
        node->facts.settled = node->facts.listed_mtime != FACTS_NO_TIME &&
                              found->version.modified &&
                              found->date > found->version.modified + COARSEST_LISTED_SECONDS;
}

static void end_inspection(struct inspection *inspection, int result)
{
    map_remove(&inspection->engine->tree.inspections, (uintptr_t)inspection->node);
    waiter_wake_all(&inspection->waiters, result);
    node_release(inspection->node);
    free(inspection);
}

static void on_probed(void *owner, int result, const struct probe_result *found,
                      const struct error *error)
{
    struct inspection *inspection = owner;
    struct node *node = inspection->node;

    if (result < 0 && !inspection->engine->config->offline) {
        char *url = node_url(&inspection->engine->tree, node);

        log_warning("%s: %s", url, error->text);
        free(url);
    }
    if (result == -ENOENT)
        node->gone = node->retired = true;
    else if (result == 0 && !node->retired)
        take_result(node, found);
    end_inspection(inspection, result);
}

static struct inspection *inspect(struct engine *engine, struct node *node)
{
    struct inspection *inspection = map_get(&engine->tree.inspections, (uintptr_t)node);

    if (inspection)
        return inspection;
    char *url = node_url(&engine->tree, node);

    inspection = memory_new(struct inspection);
    inspection->engine = engine;
    inspection->node = node_hold(node);
    inspection->order = order_describe(
        engine, url, NULL,
        inspect_is_described(node) ? clock_seconds_since(node->facts.probed_at) : INFINITY,
        on_probed, inspection);
    list_init(&inspection->waiters);
    map_put(&engine->tree.inspections, (uintptr_t)node, inspection);
    free(url);
    return inspection;
}

static void inspect_ahead(struct engine *engine, struct folder *folder, size_t index)
{
    const struct roster *roster = folder->roster;
    size_t end = MIN(index + 1 + folder->inspect_ahead, roster->count);

    /* With no ttl, the answers would be out of date before anybody asked. */
    for (size_t i = index + 1; i < end && engine->config->ttl > 0 && !engine->config->metered; i++)
        if (!roster->nodes[i]->gone && inspect_time_to_live(engine, roster->nodes[i]) == 0 &&
            engine->tree.inspections.count < 2 * (size_t)MOST_AHEAD)
            inspect(engine, roster->nodes[i]);
    folder->inspect_ahead = CLAMP(folder->inspect_ahead * AHEAD_GROWTH, FIRST_AHEAD, MOST_AHEAD);
}

int inspect_ready(struct engine *engine, struct waiter *waiter, struct folder *folder, size_t index)
{
    struct node *node = folder->roster->nodes[index];

    if (inspect_time_to_live(engine, node) > 0)
        return 0;
    if (waiter->waited & WAIT_ATTRIBUTES) {
        if (inspect_is_described(node))
            return 0;
        if (waiter->result < 0)
            return describe_from_cache(engine, node, waiter->result);
    }
    struct inspection *inspection = inspect(engine, node);

    order_hurry(inspection->order);
    inspect_ahead(engine, folder, index);
    if (!inspect_is_described(node) && !catalog_find(&engine->catalog, node_key(engine, node)))
        return waiter_park(engine, waiter, &inspection->waiters, WAIT_ATTRIBUTES);
    int result = waiter_park_briefly(engine, waiter, &inspection->waiters, WAIT_ATTRIBUTES);
    return result || inspect_is_described(node) ? result
                                                : describe_from_cache(engine, node, -EHOSTUNREACH);
}

void inspect_cancel_all(struct engine *engine)
{
    struct map inspections = engine->tree.inspections;
    size_t cursor = 0;

    engine->tree.inspections = (struct map){0};
    for (struct inspection *inspection; (inspection = map_next(&inspections, &cursor));) {
        order_cancel(inspection->order);
        end_inspection(inspection, -ECANCELED);
    }
    map_clear(&inspections);
}
