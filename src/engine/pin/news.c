#include "engine/pin/news.h"

#include "base/memory.h"
#include "base/text.h"
#include "engine/fetch/open_object.h"
#include "engine/pin/pin_refresh.h"
#include "engine/tree/folder.h"

#include <errno.h>

void news_file_changed(struct pinning *pinning, uint64_t key)
{
    struct object *object = cache_find(pinning->cache, key);
    struct open_object *opened = object ? object->opened : NULL;

    /* Under a manifest, nobody else's word counts. */
    if (pinning->upstream->is_signed || (opened && opened->phase == OPEN_OBJECT_UNBOUND))
        return;
    if (object && object->summary.pinned)
        pin_refresh_hasten(pinning);
    if (opened) {
        open_object_fail(open_object_hold(opened), OPEN_OBJECT_OUTDATED, NULL);
        open_object_release(opened);
    } else if (object) {
        cache_supersede(pinning->cache, object);
        if (!cache_owns(pinning->cache, object))
            cache_evict(pinning->cache, object);
    }
}

static void run_renewal(struct waiter *waiter)
{
    struct pinning *pinning = container_of(waiter, struct pinning, renewer);
    struct error error;
    int result = pinning->core->closing
                     ? -ESHUTDOWN
                     : tree_walk_run(pinning->tree, waiter, &pinning->renewal, &error);

    if (result == -EINPROGRESS)
        return;
    for (size_t i = 0; result == 0 && i < pinning->renewal.folders.count; i++)
        if (pinning->renewal.folders.nodes[i]->folder)
            folder_note_cached(pinning->renewal.folders.nodes[i]);
    tree_walk_clear(pinning->tree, &pinning->renewal);
    pinning->renewing = false;
    pin_refresh_restart(pinning);
    if (pinning->renew_again)
        news_tree_changed(pinning);
}

void news_tree_changed(struct pinning *pinning)
{
    freshness_doubt_all(pinning->core);
    pinning->renew_again = pinning->renewing;
    if (pinning->renewing || pinning->core->closing)
        return;
    pinning->renewing = true;
    pinning->renewal = (struct tree_walk){
        .paths = memory_new(char *), .path_count = 1, .deep = true, .lenient = true};
    pinning->renewal.paths[0] = text_copy("");
    pinning->renewer = (struct waiter){0};
    waiter_post(pinning->core, &pinning->renewer, run_renewal);
}
