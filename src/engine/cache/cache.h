/* The cache layer: every object that is stored, and what each takes of the budget.
 *
 * 1. A key has at most one current object. One that is superseded lasts until it is closed.
 * 2. An open file is never evicted; an open stream may lose blocks outside the readers' windows.
 * 3. An object that is closed has at least one block.
 * 4. A pinned object is never evicted, and is pinned only if all of it fits. Once superseded, a
 *    whole one stays as its key's fallback until a newer pinned version is whole.
 * 5. A fallback leaves the disk only once the version that has ended it is synced.
 *
 * Loop thread only. */
#pragma once

#include "engine/cache/pins.h"
#include "engine/upstream/upstream.h"
#include "stream/pbc.h"

/* What the index, its log and the pins' copy of it take for an object and a block, at most. */
#define CACHE_INDEX_BYTES_PER_PIN 1024
#define CACHE_INDEX_BYTES_PER_BLOCK 128

struct object {
    struct object_summary summary; /* `cached` includes blocks being written */
    struct open_object *opened;    /* the fetch layer's, while it is open */
    struct stream *stream;         /* if it is one */
    policy_handle ranked;          /* if it is not */
    bool kept;                     /* see cache_keep() */
    bool unproven;   /* from before the manifest: never read, but its blocks may be reused */
    bool superseded; /* and not evicted since */
    bool guessed;    /* fetched on a guess, and not opened since */
    bool next_track; /* a player will want it with no delay, so its ttl is trusted */
};

struct cache {
    struct core *core;
    struct upstream *upstream;
    /* The fetch layer's to set: an open object must stop serving a block. */
    void (*block_stolen)(struct open_object *opened, uint64_t block);

    struct map objects, fallbacks; /* by key */
    struct map open;               /* by id; the only place of one that is superseded */
    struct object **unwanted;      /* in no map, but still on disk; see cache_drop_unwanted() */
    size_t unwanted_count, unwanted_capacity;
    uv_timer_t drop_timer;

    struct pins pins;
    uint64_t pinned_objects, pinned_bytes; /* the bytes that they take once they are whole */
    bool pins_changed;                     /* since the store's last copy of them */

    struct policy *policy;
    struct pool pool;
    struct pbc pbc;
    struct evaluator *evaluator; /* NULL under stream_policy=lru */
    int64_t last_use;
    bool keeps_former; /* see cache_keep_former() */
    bool seals; /* whole objects are sealed when they are released, so that they can be lent */

    unsigned compactions;     /* under way, for a trim */
    bool overfull;            /* the last trim could not get down to the size */
    struct list trim_waiters; /* woken when a trim has ended */
};

/* cache_load.c. Opening reads the index, and changes nothing on disk. */
void cache_open(struct cache *cache, struct core *core, struct upstream *upstream);
void cache_close(struct cache *cache);

/* Whether the pinned objects would fit a cache of this size. */
int cache_check_size(struct cache *cache, uint64_t size, struct error *error);

/* Takes the present size and policies, and starts a trim. Objects keep their class and recency. */
void cache_reconfigure(struct cache *cache);

/* cache.c. The current object of a key, or its fallback; or NULL. */
struct object *cache_find(const struct cache *cache, uint64_t key);
struct object *cache_find_fallback(const struct cache *cache, uint64_t key);

/* The current object or fallback that a summary from the index describes, or NULL. */
struct object *cache_find_again(const struct cache *cache, const struct object_summary *summary);
bool cache_owns(const struct cache *cache, const struct object *object);

/* Tells of every object at or below an encoded path, on a later turn of the loop. */
void cache_find_below(struct cache *cache, const char *path, store_found_fn *found, void *owner);
struct version cache_version_of(const struct found_object *found);

/* A new current object, empty, which must be held, and classified before its first block. */
struct object *cache_add(struct cache *cache, uint64_t key, uint64_t size);
void cache_classify(struct cache *cache, struct object *object, bool media);

/* Protects an object while it is open. Releasing frees one that is superseded or empty. */
void cache_hold(struct cache *cache, struct object *object, struct open_object *opened);
void cache_release(struct cache *cache, struct object *object);

/* Records an access. */
void cache_touch(struct cache *cache, struct object *object);

/* The next open of its key will make a new object. */
void cache_supersede(struct cache *cache, struct object *object);

/* Under `keeps_former`, a superseded object that is about to be released stays under a name of its
 * own, where its blocks can be found for the next version. A file has at most one such former
 * version, which the policies evict like any other. `name` is the file's saved name. */
void cache_keep_former(struct cache *cache, struct object *object, const char *name);
struct object *cache_find_former(const struct cache *cache, const char *name);

/* Removes the object, at once or when it is closed. NULL is allowed. */
void cache_evict(struct cache *cache, struct object *object);

/* Returns -ENOSPC if it would not fit beside the other pinned objects. Unpinning a fallback
 * evicts it. */
int cache_pin(struct cache *cache, struct object *object, bool pinned);
bool cache_url_is_pinned(const struct cache *cache, const char *url);

/* The policies spare a file that a source keeps. Unlike a pin, that ends with its version. */
void cache_keep(struct cache *cache, uint64_t key, bool kept);

/* An open object keeps all of its blocks while the kernel reads its data file. */
void cache_lend(struct cache *cache, struct object *object, bool lent);

/* The object is whole and on disk. Returns whether that has ended a fallback. */
bool cache_complete(struct cache *cache, struct object *object);

/* Deletes the fallbacks that have ended, which otherwise wait a moment so as to share one sync, and
 * the objects that were found unfit at the start. Returns whether there were any. */
bool cache_drop_unwanted(struct cache *cache);

/* What a whole file takes of the budget, and how much more could be pinned. */
uint64_t cache_full_charge(struct cache *cache, uint64_t size);
uint64_t cache_room_for_pins(struct cache *cache);

/* For the cache layer. */
void cache_enter_class(struct cache *cache, struct object *object, uint64_t used_at);
void cache_rank(struct cache *cache, struct object *object, uint64_t used_at);
void cache_protect(struct cache *cache, struct object *object);
void cache_mark_pinned(struct cache *cache, struct object *object, bool pinned);
void cache_mark_unwanted(struct cache *cache, struct object *object);
void cache_destroy(struct cache *cache, struct object *object);
uint64_t cache_next_use(struct cache *cache);
enum budget_use cache_use_of(const struct object *object);
uint64_t cache_charge_with(struct cache *cache, const struct object *object, uint64_t more_bytes);

static inline struct budget *cache_budget(struct cache *cache)
{
    return store_budget(cache->core->store);
}
