#include "engine/fetch/fetcher.h"

#include "engine/fetch/inflight.h"
#include "engine/fetch/readahead.h"

void fetcher_init(struct fetcher *fetcher, struct cache *cache)
{
    *fetcher = (struct fetcher){cache->core, cache->upstream, .cache = cache};
    cache->block_stolen = open_object_lose_block;
    list_init(&fetcher->open_objects);
    list_init(&fetcher->throttled);
    list_init(&fetcher->spilled);
    readahead_init(fetcher);
}

void fetcher_stop(struct fetcher *fetcher)
{
    list_for_each(link, &fetcher->open_objects) {
        struct open_object *opened = open_object_hold(container_of(link, struct open_object, link));

        open_object_stop(opened);
        open_object_release(opened);
    }
}

void fetcher_close(struct fetcher *fetcher)
{
    uv_close((uv_handle_t *)&fetcher->readahead.due.idle, NULL);
    uv_close((uv_handle_t *)&fetcher->readahead.tick, NULL);
}

void consumer_attach(struct consumer *consumer, struct open_object *opened)
{
    consumer->opened = opened;
    list_append(&opened->consumers, &consumer->object_link);
}

void consumer_detach(struct consumer *consumer)
{
    struct open_object *opened = consumer->opened;

    if (!opened)
        return;
    readahead_remove(consumer);
    list_remove(&consumer->object_link);
    consumer->opened = NULL;
    if (list_is_empty(&opened->consumers) && opened->phase != OPEN_OBJECT_BOUND)
        inflight_cancel_all(opened);
    else
        inflight_cancel_unwanted(opened);
    open_object_release(opened);
}
