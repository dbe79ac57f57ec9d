#include "engine/tree/attribute_fetch.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "engine/tree/folder.h"
#include "engine/tree/list_ahead.h"

#include <errno.h>
#include <math.h>
#include <string.h>

/* The kernel looks up one name of a folder at a time, so parallel requests have to be guessed:
 * each lookup that must wait widens the stretch of following names that is asked for with it. */
enum { FIRST_AHEAD = 4, AHEAD_GROWTH = 4, MOST_AHEAD = ATTRIBUTE_FETCH_MOST_AHEAD };

/* No listing's times are coarser. */
enum { COARSEST_LISTED_SECONDS = 60 };

struct attribute_fetch {
    struct tree *tree;
    struct node *node;
    struct upstream_request *request;
    struct list waiters;
    /* What the name gave as a file, while it is being tried as a folder. */
    int file_result;
    struct upstream_answer as_file;
};

double attribute_fetch_freshness(const struct tree *tree, const struct node *node)
{
    const struct attributes *attributes = &node->attributes;

    if (!node_is_described(node))
        return 0;
    if (node_has_just_fallen_back(node))
        return 1;
    /* The newer version may be whole at any moment. */
    if (attributes->fallen_back)
        return fmin(1, freshness_left(tree->core, attributes->probed_at));
    /* While the listing agrees with what is known, it will show any change. One that the
     * server has contradicted would not show the file changing back. */
    if (attributes->kind == ENTRY_FOLDER || (attributes->listed_size == LISTING_UNKNOWN_SIZE
                                                 ? attributes->settled
                                                 : attributes->listed_size == attributes->size))
        return INFINITY;
    return freshness_left(tree->core, attributes->probed_at);
}

struct node *attribute_fetch_learn(struct node *node, const struct version *seen, bool changed)
{
    struct attributes attributes = node->attributes;
    bool shown = node_is_described(node);
    int64_t now_ms = clock_wall_ms();

    changed |= seen->size != attributes.size ||
               (attributes.modified && seen->modified && attributes.modified != seen->modified);
    attributes.kind = ENTRY_FILE;
    attributes.size = seen->size;
    attributes.modified = seen->modified;
    attributes.probed_at = now_ms;
    if (shown && changed) {
        /* Tools like rsync must see some difference. */
        int64_t mtime = seen->modified ? seen->modified : now_ms / 1000;

        attributes.mtime =
            mtime == attributes.mtime && seen->size == node->attributes.size ? mtime + 1 : mtime;
        attributes.noticed_at = now_ms;
        attributes.settled = false;
        attributes.fallen_back = false;
        return folder_replace(node, &attributes);
    }
    if (!shown && seen->modified)
        attributes.mtime = seen->modified;
    node->attributes = attributes;
    folder_mark_unsaved(node->parent->folder);
    return node;
}

bool attribute_fetch_fall_back(struct node *node, const struct version *cached)
{
    struct attributes attributes = node->attributes;
    /* A node whose time is only the listing's may be showing the newer version's. */
    bool same_time = !cached->modified || attributes.modified == cached->modified ||
                     (!attributes.modified && attributes.mtime <= cached->modified &&
                      attributes.mtime > cached->modified - COARSEST_LISTED_SECONDS);

    if (attributes.size == cached->size && same_time && !node->retired)
        return false;
    attributes.kind = ENTRY_FILE;
    attributes.size = cached->size;
    attributes.listed_size = LISTING_UNKNOWN_SIZE;
    attributes.fallen_back = true;
    attributes.modified = cached->modified;
    attributes.mtime = cached->modified ? cached->modified : attributes.mtime - 1;
    attributes.probed_at = attributes.noticed_at = clock_wall_ms();
    folder_replace(node, &attributes);
    return true;
}

/* With the server out of reach, a cached copy is all that can give a file's size. */
static int describe_from_cache(struct tree *tree, struct node *node, int failure)
{
    uint64_t key = node_key(tree, node);
    const struct object *object = cache_find_fallback(tree->cache, key);

    if (!object)
        object = cache_find(tree->cache, key);
    if (!object || !object->summary.cached || failure != -EHOSTUNREACH)
        return failure;
    attribute_fetch_fall_back(node, &(struct version){.size = (int64_t)object->summary.size});
    return 0;
}

static void take_result(struct node *node, const struct upstream_answer *found)
{
    if (found->folder) {
        struct attributes attributes = node->attributes;

        attributes.kind = ENTRY_FOLDER;
        folder_replace(node, &attributes);
        return;
    }
    node = attribute_fetch_learn(node, &found->version, false);
    if (node)
        node->attributes.settled = node->attributes.listed_mtime != ATTRIBUTES_NO_TIME &&
                                   found->version.modified &&
                                   found->date > found->version.modified + COARSEST_LISTED_SECONDS;
}

static void end_fetch(struct attribute_fetch *fetch, int result)
{
    map_remove(&fetch->tree->attribute_fetches, (uintptr_t)fetch->node);
    waiter_wake_all(&fetch->waiters, result);
    node_release(fetch->node);
    free(fetch);
}

static void conclude(struct attribute_fetch *fetch, int result, const struct upstream_answer *found)
{
    struct node *node = fetch->node;

    if (result == -ENOENT)
        node->gone = node->retired = true;
    else if (result == 0 && !node->retired)
        take_result(node, found);
    end_fetch(fetch, result);
}

/* Some sites answer any URL with a page, so one that lists nothing shows no folder. */
static void on_listed(void *owner, int result, const struct upstream_answer *answer)
{
    struct attribute_fetch *fetch = owner;

    if (result == 0 && (answer->listing->count || strcmp(answer->listing->format, "html") != 0))
        conclude(fetch, 0, &(struct upstream_answer){.folder = true});
    else
        conclude(fetch, result == -EHOSTUNREACH ? result : fetch->file_result, &fetch->as_file);
}

/* Not every server redirects a folder to its slash. Some refuse it, and some send its index, which
 * unlike a stored page has no date. */
static bool may_be_folder(const struct node *node, int result, const struct upstream_answer *found)
{
    if (node->attributes.kind != ENTRY_UNKNOWN || !found->from_server || url_names_page(node->name))
        return false;
    if (result == 0)
        return found->page && !found->folder && !found->version.modified;
    return result == -ENOENT || result == -EACCES || result == -EPROTO;
}

static void on_probed(void *owner, int result, const struct upstream_answer *found)
{
    struct attribute_fetch *fetch = owner;

    if (!may_be_folder(fetch->node, result, found)) {
        conclude(fetch, result, found);
        return;
    }
    struct upstream_request pattern = {UPSTREAM_LIST, .direct = true, .hurried = true};
    char *url = node_url(fetch->tree, fetch->node), *folder = url_as_folder(url);

    fetch->file_result = result;
    fetch->as_file = *found;
    fetch->request = upstream_ask(fetch->tree->upstream, folder, &pattern, on_listed, fetch);
    free(folder);
    free(url);
}

static struct attribute_fetch *start_fetch(struct tree *tree, struct node *node)
{
    struct attribute_fetch *fetch = map_get(&tree->attribute_fetches, (uintptr_t)node);
    double age =
        node_is_described(node) ? clock_seconds_since(node->attributes.probed_at) : INFINITY;
    struct upstream_request pattern = {UPSTREAM_DESCRIBE, .cached_age = age};

    if (fetch)
        return fetch;
    fetch = memory_new(struct attribute_fetch);
    *fetch = (struct attribute_fetch){tree, node,
                                      .request = node_ask(tree, node, &pattern, on_probed, fetch)};
    list_init(&fetch->waiters);
    map_put(&tree->attribute_fetches, (uintptr_t)node, fetch);
    return fetch;
}

int attribute_fetch_await(struct tree *tree, struct waiter *waiter, struct node *node)
{
    return waiter_park(tree->core, waiter, &start_fetch(tree, node)->waiters, WAIT_ATTRIBUTES);
}

static void fetch_following(struct tree *tree, struct folder *folder, size_t index)
{
    const struct entries *entries = folder->entries;
    /* A walker that wants one name's attributes will want them all, in any order. */
    bool walked = list_ahead_is_following(tree) && !folder->names_ahead;
    size_t first = walked && entries->count <= MOST_AHEAD ? 0 : index + 1;

    if (walked)
        folder->names_ahead = MOST_AHEAD;
    size_t end = MIN(first + folder->names_ahead, entries->count);

    /* With no ttl, the answers would be out of date before anybody asked. */
    for (size_t i = first; i < end && tree->core->config->ttl > 0 && !tree->core->config->metered;
         i++)
        if (!entries->nodes[i]->gone && attribute_fetch_freshness(tree, entries->nodes[i]) == 0 &&
            tree->attribute_fetches.count < 2 * (size_t)MOST_AHEAD)
            start_fetch(tree, entries->nodes[i]);
    folder->names_ahead = CLAMP(folder->names_ahead * AHEAD_GROWTH, FIRST_AHEAD, MOST_AHEAD);
}

int attribute_fetch_ready(struct tree *tree, struct waiter *waiter, struct folder *folder,
                          size_t index)
{
    struct node *node = folder->entries->nodes[index];

    if (attribute_fetch_freshness(tree, node) > 0)
        return 0;
    if (waiter->waited & WAIT_ATTRIBUTES) {
        if (node_is_described(node))
            return 0;
        if (waiter->result < 0)
            return describe_from_cache(tree, node, waiter->result);
    }
    struct attribute_fetch *fetch = start_fetch(tree, node);

    upstream_hurry(fetch->request);
    fetch_following(tree, folder, index);
    if (!node_is_described(node) && !cache_find(tree->cache, node_key(tree, node)))
        return waiter_park(tree->core, waiter, &fetch->waiters, WAIT_ATTRIBUTES);
    int result = upstream_wait_briefly(tree->upstream, waiter, &fetch->waiters, WAIT_ATTRIBUTES);
    return result || node_is_described(node) ? result
                                             : describe_from_cache(tree, node, -EHOSTUNREACH);
}

void attribute_fetch_cancel_all(struct tree *tree)
{
    struct map attribute_fetches = tree->attribute_fetches;
    size_t cursor = 0;

    tree->attribute_fetches = (struct map){0};
    for (struct attribute_fetch *fetch; (fetch = map_next(&attribute_fetches, &cursor));) {
        upstream_cancel(fetch->request);
        end_fetch(fetch, -ECANCELED);
    }
    map_clear(&attribute_fetches);
}
