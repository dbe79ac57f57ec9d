/* Where in the cache a block with some fingerprint may be, under any name or version.
 *
 * It is only a hint: what it finds may have gone, and is checked before use. It is built from the
 * cache's objects and saved pages when the mount starts. Loop thread only. */
#pragma once

#include "base/map.h"
#include "manifest/hash_pages.h"

struct block_place_hint {
    uint64_t object; /* its id; 0 for none */
    uint64_t block;
};

/* The newest may be evicted first, or be the very object that is being filled. */
struct block_places {
    struct block_place_hint newest, older;
};

struct block_index {
    const struct layers *engine;
    void (*built)(struct block_index *index);
    unsigned building; /* the store's requests that it waits for */
    struct map by_fingerprint;
    struct block_places *places;
    size_t count, capacity, count_when_built;
    struct map dropped; /* ids */
};

void block_index_build(struct block_index *index, const struct layers *engine,
                       void (*built)(struct block_index *index));
void block_index_close(struct block_index *index);

void block_index_add(struct block_index *index, const uint8_t fingerprint[HASH_BYTES],
                     struct block_place_hint place);

/* In any object but `except`. */
struct block_place_hint block_index_find(const struct block_index *index,
                                         const uint8_t fingerprint[HASH_BYTES], uint64_t except);

/* The object has left the cache. */
void block_index_drop(struct block_index *index, uint64_t object);
