#include "manifest/block_index.h"

#include "base/block.h"
#include "base/memory.h"
#include "engine/cache/cache.h"

#include <string.h>

/* It is built anew once it holds this many more blocks than twice what the cache could, or than it
 * had when it was built. */
enum { SLACK = 65536 };

struct page_load {
    struct block_index *index;
    struct block_place_hint first;
    bool whole;
};

static uint64_t key_of(const uint8_t fingerprint[HASH_BYTES])
{
    uint64_t key = 0;

    memcpy(&key, fingerprint, sizeof(key));
    return key;
}

/* The map holds places by their number, from 1. */
static struct block_places *place_of(const struct block_index *index,
                                     const uint8_t fingerprint[HASH_BYTES])
{
    uintptr_t number = (uintptr_t)map_get(&index->by_fingerprint, key_of(fingerprint));

    return number ? &index->places[number - 1] : NULL;
}

static bool is_live(const struct block_index *index, struct block_place_hint place)
{
    return place.object && !map_get(&index->dropped, place.object);
}

/* A place is `certain` unless its object has only some of its blocks. */
static void put(struct block_index *index, const uint8_t fingerprint[HASH_BYTES],
                struct block_place_hint place, bool certain)
{
    struct block_places *known = place_of(index, fingerprint);

    if (known && known->newest.object != place.object && !is_live(index, known->older))
        known->older = certain ? known->newest : place;
    if (known && certain)
        known->newest = place;
    if (known)
        return;
    index->places = memory_grow(index->places, &index->capacity, index->count + 1, sizeof(*known));
    index->places[index->count++] = (struct block_places){.newest = place};
    map_put(&index->by_fingerprint, key_of(fingerprint),
            (void *)(uintptr_t)index->count); /* NOLINT(performance-no-int-to-ptr) */
}

static void leave_building(struct block_index *index)
{
    index->count_when_built = index->count;
    if (--index->building == 0)
        index->built(index);
}

static void on_page(void *owner, const struct buffer *hashes, enum listing_rank rank)
{
    struct page_load *load = owner;
    uint8_t fingerprint[HASH_BYTES];

    (void)rank;
    for (size_t i = 0; i < hashes->length / HASH_BYTES; i++) {
        hash_of(hashes->bytes + i * HASH_BYTES, HASH_BYTES, fingerprint);
        put(load->index, fingerprint,
            (struct block_place_hint){load->first.object, load->first.block + i}, load->whole);
    }
    leave_building(load->index);
    free(load);
}

static void take_object(struct block_index *index, const struct object_summary *summary,
                        const uint8_t digest[HASH_BYTES])
{
    uint64_t pages = signed_tree_pages_of(summary->size);

    if (!pages)
        put(index, digest, (struct block_place_hint){summary->id, 0}, true);
    for (uint64_t number = 0; number < pages; number++) {
        struct page_load *load = memory_new(struct page_load);
        char *name = hash_pages_saved_name(digest, number);

        *load = (struct page_load){
            index, {summary->id, number * PAGE_BLOCKS}, summary->cached == summary->size};
        index->building++;
        store_load_listing(index->engine->core->store, name, on_page, load);
        free(name);
    }
}

static void on_objects(void *owner, int result, const struct found_object *objects, size_t count)
{
    struct block_index *index = owner;
    uint8_t digest[HASH_BYTES];

    (void)result;
    for (size_t i = 0; i < count && !index->engine->core->closing; i++) {
        struct version version = cache_version_of(&objects[i]);

        if (objects[i].summary.cached && block_hashes_digest(&version, digest))
            take_object(index, &objects[i].summary, digest);
    }
    leave_building(index);
}

void block_index_build(struct block_index *index, const struct layers *engine,
                       void (*built)(struct block_index *index))
{
    *index = (struct block_index){engine, built, .building = 1};
    cache_find_below(engine->cache, "", on_objects, index);
}

void block_index_close(struct block_index *index)
{
    map_clear(&index->by_fingerprint);
    map_clear(&index->dropped);
    free(index->places);
}

void block_index_add(struct block_index *index, const uint8_t fingerprint[HASH_BYTES],
                     struct block_place_hint place)
{
    const struct layers *engine = index->engine;
    uint64_t most =
        2 * MAX(block_count(engine->core->config->cache_size) + engine->cache->objects.count,
                index->count_when_built) +
        SLACK;

    if (index->count + index->dropped.count > most && !index->building) {
        block_index_close(index);
        block_index_build(index, engine, index->built);
    }
    put(index, fingerprint, place, true);
}

struct block_place_hint block_index_find(const struct block_index *index,
                                         const uint8_t fingerprint[HASH_BYTES], uint64_t except)
{
    const struct block_places *known = place_of(index, fingerprint);

    if (known && known->newest.object != except && is_live(index, known->newest))
        return known->newest;
    return known && known->older.object != except && is_live(index, known->older)
               ? known->older
               : (struct block_place_hint){0};
}

void block_index_drop(struct block_index *index, uint64_t object)
{
    map_put(&index->dropped, object, index);
}
