/* Making room in the cache.
 *
 * Ordinary files are evicted whole by the object policy, streams block by block by the pool.
 * Either may use free space; in a full cache the class over its share gives way.
 *
 * Loop thread only. */
#pragma once

#include "engine/cache/cache.h"

/* Whether a block would fit with no eviction. */
bool eviction_has_free_space(struct cache *cache, const struct object *object, uint64_t bytes);

/* Reserves room for a block of `bytes`, evicting as needed. `expected` is how much of the file
 * is likely to come in all from here, so that the policy plans one round for it. */
int eviction_charge(struct cache *cache, struct object *object, uint64_t bytes, uint64_t expected);
void eviction_refund(struct cache *cache, struct object *object, uint64_t bytes);

/* The store's make_room. */
void eviction_make_index_room(void *cache, uint64_t bytes);

/* Starts evicting down to the cache's size, which may be smaller than it last was. The steps come
 * in the store's callbacks. With `compact`, the index is compacted even if everything fits. */
void eviction_trim(struct cache *cache, bool compact);

/* Trims again if open files kept the last trim from its end. */
void eviction_resume_trim(struct cache *cache);

/* How much the streams can count on. */
uint64_t eviction_stream_capacity(struct cache *cache);

/* For sources that choose what is stored: what a whole file takes, its part of the index included;
 * the room for files that are not pinned; and how much of that is free. */
uint64_t eviction_whole_charge(struct cache *cache, uint64_t size);
uint64_t eviction_capacity(struct cache *cache);
uint64_t eviction_free_room(struct cache *cache);
