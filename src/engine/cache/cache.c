#include "engine/cache/cache.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "engine/cache/eviction.h"
#include "store/hash.h"
#include "stream/media.h"

#include <errno.h>

/* How long a fallback that has ended waits for others to share its sync. */
enum { DROP_DELAY_MS = 1000 };

enum budget_use cache_use_of(const struct object *object)
{
    return object->summary.pinned ? BUDGET_PINNED : object->stream ? BUDGET_STREAMS : BUDGET_FILES;
}

uint64_t cache_charge_with(struct cache *cache, const struct object *object, uint64_t more_bytes)
{
    return budget_charge(cache_budget(cache), object->summary.size,
                         object->summary.cached + more_bytes);
}

/* Strictly rising, since the wall clock may stand still or step back. */
uint64_t cache_next_use(struct cache *cache)
{
    cache->last_use = MAX(cache->last_use + 1, clock_wall_ms() * 1000);
    return (uint64_t)cache->last_use;
}

struct object *cache_find(const struct cache *cache, uint64_t key)
{
    return map_get(&cache->objects, key);
}

struct object *cache_find_fallback(const struct cache *cache, uint64_t key)
{
    return map_get(&cache->fallbacks, key);
}

struct object *cache_find_again(const struct cache *cache, const struct object_summary *summary)
{
    struct object *object = cache_find(cache, summary->key);

    if (!object || object->summary.id != summary->id)
        object = cache_find_fallback(cache, summary->key);
    return object && object->summary.id == summary->id ? object : NULL;
}

bool cache_owns(const struct cache *cache, const struct object *object)
{
    return cache_find_again(cache, &object->summary) == object;
}

void cache_find_below(struct cache *cache, const char *path, store_found_fn *found, void *owner)
{
    char *name = names_saved_of_path(cache->core, path);

    store_find_objects(cache->core->store, name, found, owner);
    free(name);
}

struct version cache_version_of(const struct found_object *found)
{
    return version_decode((int64_t)found->summary.size, found->modified, found->trusted,
                          found->etag);
}

static void disown(struct cache *cache, struct object *object)
{
    uint64_t key = object->summary.key;

    if (cache_owns(cache, object))
        map_remove(cache_find(cache, key) == object ? &cache->objects : &cache->fallbacks, key);
}

void cache_evict(struct cache *cache, struct object *object)
{
    if (!object)
        return;
    object->superseded = false;
    disown(cache, object);
    if (!object->opened)
        cache_destroy(cache, object);
}

void cache_mark_unwanted(struct cache *cache, struct object *object)
{
    cache->unwanted = memory_grow(cache->unwanted, &cache->unwanted_capacity,
                                  cache->unwanted_count + 1, sizeof(*cache->unwanted));
    cache->unwanted[cache->unwanted_count++] = object;
}

bool cache_drop_unwanted(struct cache *cache)
{
    bool any = cache->unwanted_count > 0;

    uv_timer_stop(&cache->drop_timer);
    while (cache->unwanted_count)
        cache_destroy(cache, cache->unwanted[--cache->unwanted_count]);
    return any;
}

static void on_drop_due(uv_timer_t *timer)
{
    cache_drop_unwanted(container_of(timer, struct cache, drop_timer));
}

static void end_fallback(struct cache *cache, struct object *object)
{
    disown(cache, object);
    cache->pins_changed = true;
    if (object->opened)
        return;
    cache_mark_unwanted(cache, object);
    if (!uv_is_active((uv_handle_t *)&cache->drop_timer))
        uv_timer_start(&cache->drop_timer, on_drop_due, DROP_DELAY_MS, 0);
}

void cache_supersede(struct cache *cache, struct object *object)
{
    const struct object_summary *summary = &object->summary;
    struct object *older = cache_find_fallback(cache, summary->key);

    if (cache_find(cache, summary->key) != object)
        return;
    disown(cache, object);
    object->superseded = true;
    if (!summary->pinned || summary->cached != summary->size)
        return;
    if (older)
        end_fallback(cache, older);
    map_put(&cache->fallbacks, summary->key, object);
}

/* No file can have this name, and it lies below the file's for `evict`. The caller frees it. */
static char *former_name(const char *name)
{
    return text_format("%s/%%00former", name);
}

struct object *cache_find_former(const struct cache *cache, const char *name)
{
    char *former = former_name(name);
    struct object *object = cache_find(cache, hash_text(former, 0));

    free(former);
    return object;
}

void cache_keep_former(struct cache *cache, struct object *object, const char *name)
{
    struct object *older = cache_find_former(cache, name);
    struct object_summary *summary = &object->summary;

    if (cache_owns(cache, object) && summary->cached == summary->size)
        cache_evict(cache, cache_find(cache, summary->key) == object ? older : NULL);
    if (cache_owns(cache, object) || !object->superseded || summary->pinned ||
        summary->cached <= (older ? older->summary.cached / 2 : 0))
        return;
    char *former = former_name(name);
    uint64_t key = hash_text(former, 0);

    cache_evict(cache, older);
    if (store_rename_object(cache->core->store, summary->id, key, former)) {
        summary->key = key;
        map_put(&cache->objects, key, object);
    }
    free(former);
}

uint64_t cache_full_charge(struct cache *cache, uint64_t size)
{
    return budget_charge(cache_budget(cache), size, size);
}

uint64_t cache_room_for_pins(struct cache *cache)
{
    const struct budget *budget = cache_budget(cache);

    return excess(budget->limit, budget->used[BUDGET_INDEX] + cache->pinned_bytes);
}

void cache_protect(struct cache *cache, struct object *object)
{
    bool held = object->summary.pinned || object->kept ||
                store_is_lent(cache->core->store, object->summary.id);

    if (object->stream)
        stream_pin(object->stream, held);
    else if (object->ranked && !object->opened)
        policy_protect(cache->policy, object->ranked, held);
}

void cache_keep(struct cache *cache, uint64_t key, bool kept)
{
    struct object *object = cache_find(cache, key);

    if (!object || object->kept == kept)
        return;
    object->kept = kept;
    cache_protect(cache, object);
}

void cache_lend(struct cache *cache, struct object *object, bool lent)
{
    store_lend(cache->core->store, object->summary.id, lent);
    cache_protect(cache, object);
}

bool cache_url_is_pinned(const struct cache *cache, const char *url)
{
    char *name = names_saved(cache->core, url);
    bool pinned = pins_cover(&cache->pins, name) != NULL;

    free(name);
    return pinned;
}

void cache_mark_pinned(struct cache *cache, struct object *object, bool pinned)
{
    uint64_t charge = cache_charge_with(cache, object, 0),
             full = cache_full_charge(cache, object->summary.size);

    budget_release(cache_budget(cache), cache_use_of(object), charge);
    object->summary.pinned = pinned;
    budget_assume(cache_budget(cache), cache_use_of(object), charge);
    cache->pinned_bytes = pinned ? cache->pinned_bytes + full : cache->pinned_bytes - full;
    cache->pinned_objects = pinned ? cache->pinned_objects + 1 : cache->pinned_objects - 1;
    cache_protect(cache, object);
}

int cache_pin(struct cache *cache, struct object *object, bool pinned)
{
    if (object->summary.pinned == pinned)
        return 0;
    uint64_t needed = pinned ? cache_full_charge(cache, object->summary.size) : 0;

    if (needed > cache_room_for_pins(cache))
        cache_drop_unwanted(cache);
    if (needed > cache_room_for_pins(cache))
        return -ENOSPC;
    cache_mark_pinned(cache, object, pinned);
    cache->pins_changed = true;
    store_set_use(cache->core->store, &object->summary);
    if (!pinned && cache_find_fallback(cache, object->summary.key) == object)
        cache_evict(cache, object);
    return 0;
}

bool cache_complete(struct cache *cache, struct object *object)
{
    struct object *older = cache_find_fallback(cache, object->summary.key);

    store_set_use(cache->core->store, &object->summary);
    if (!older || !object->summary.pinned || cache_find(cache, object->summary.key) != object)
        return false;
    end_fallback(cache, older);
    return true;
}

static void tell(struct cache *cache, const struct object *object, enum event_kind kind)
{
    upstream_notice(cache->upstream, &(struct event){kind, object->summary.key, .object = object});
}

static bool is_whole_pin(const struct object_summary *summary)
{
    return summary->pinned && summary->cached == summary->size;
}

static void delete_from_store(struct cache *cache, const struct object_summary *summary,
                              uint64_t charge)
{
    const struct object *successor = cache_find_fallback(cache, summary->key);

    if (!successor)
        successor = cache_find(cache, summary->key);
    if (is_whole_pin(summary) && successor && is_whole_pin(&successor->summary))
        store_delete_replaced(cache->core->store, summary->id, charge, successor->summary.id);
    else
        store_delete_object(cache->core->store, summary->id, charge);
}

void cache_destroy(struct cache *cache, struct object *object)
{
    uint64_t charge = cache_charge_with(cache, object, 0);

    disown(cache, object);
    tell(cache, object, EVENT_DROPPED);
    cache->pinned_bytes -=
        object->summary.pinned ? cache_full_charge(cache, object->summary.size) : 0;
    cache->pinned_objects -= object->summary.pinned;
    cache->pins_changed |= object->summary.pinned;
    budget_release(cache_budget(cache), cache_use_of(object), charge);
    delete_from_store(cache, &object->summary, charge);
    if (object->ranked)
        policy_remove(cache->policy, object->ranked);
    if (object->stream)
        stream_destroy(object->stream);
    free(object);
}

void cache_rank(struct cache *cache, struct object *object, uint64_t used_at)
{
    struct policy_object ranked = {object->summary.key, cache_charge_with(cache, object, 0), object,
                                   object->summary.uses};

    object->ranked = policy_insert(cache->policy, &ranked, used_at);
}

void cache_enter_class(struct cache *cache, struct object *object, uint64_t used_at)
{
    const struct object_summary *summary = &object->summary;

    if (media_is_stream(summary->media, summary->size, cache->core->config->cache_size))
        object->stream = stream_create(&cache->pool, summary->size, object);
    else
        cache_rank(cache, object, used_at);
    if (object->stream)
        stream_pin(object->stream, summary->pinned);
}

struct object *cache_add(struct cache *cache, uint64_t key, uint64_t size)
{
    struct object *object = memory_new(struct object);

    object->summary =
        (struct object_summary){.id = store_new_id(cache->core->store), .key = key, .size = size};
    map_put(&cache->objects, key, object);
    return object;
}

void cache_classify(struct cache *cache, struct object *object, bool media)
{
    object->summary.media = media;
    object->summary.used_at = (int64_t)cache_next_use(cache);
    cache_enter_class(cache, object, (uint64_t)object->summary.used_at);
}

void cache_hold(struct cache *cache, struct object *object, struct open_object *opened)
{
    object->opened = opened;
    map_put(&cache->open, object->summary.id, object);
    if (object->ranked)
        policy_protect(cache->policy, object->ranked, true);
}

void cache_touch(struct cache *cache, struct object *object)
{
    object->summary.used_at = (int64_t)cache_next_use(cache);
    if (!object->ranked)
        return;
    policy_touch(cache->policy, object->ranked, (uint64_t)object->summary.used_at);
    object->summary.uses = policy_uses(cache->policy, object->ranked);
}

void cache_release(struct cache *cache, struct object *object)
{
    object->opened = NULL;
    map_remove(&cache->open, object->summary.id);
    if (!object->summary.cached || !cache_owns(cache, object)) {
        cache_destroy(cache, object);
        return;
    }
    if (object->ranked)
        cache_protect(cache, object);
    if (cache->seals && object->summary.cached == object->summary.size)
        store_seal_object(cache->core->store, object->summary.id);
    if (!object->summary.pinned)
        eviction_resume_trim(cache);
    tell(cache, object, EVENT_RELEASED);
}
