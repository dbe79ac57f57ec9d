/* Every object in the cache, what each takes of the budget, and what goes when it is full.
 *
 * Ordinary files are evicted whole by the object policy, streams block by block by the pool.
 * Either may use free space; in a full cache the class over its share gives way.
 *
 * 1. A key has at most one current object. One that is superseded lasts until it is closed.
 * 2. An open file is never evicted; an open stream may lose blocks outside the readers' windows.
 * 3. An object that is closed has at least one block.
 * 4. A pinned object is never evicted, and is pinned only if all of it fits. Once superseded, a
 *    whole one stays as its key's fallback until a newer pinned version is whole.
 *
 * Loop thread only. */
#pragma once

#include "base/error.h"
#include "base/mailbox.h"
#include "policies/policy.h"
#include "store/budget.h"
#include "store/record.h"
#include "stream/pbc.h"

struct engine;

/* What the index, its log and the pins' copy of it take for an object and a block, at most. */
#define CACHE_INDEX_BYTES_PER_PIN 1024
#define CACHE_INDEX_BYTES_PER_BLOCK 128

struct object {
    struct object_summary summary; /* `cached` includes blocks being written */
    struct open_object *opened;    /* while it is open */
    struct stream *stream;         /* if it is one */
    policy_handle ranked;          /* if it is not */
    bool kept;                     /* see source_keep() */
    bool guessed;                  /* fetched on a guess, and not opened since */
};

struct cache {
    struct map objects; /* the current ones, by key */
    struct map fallbacks;
    uint64_t pinned_bytes; /* what the pinned objects take once they are whole */
    uint64_t pinned_objects;
    bool pins_changed; /* since the store's last copy of them */
    struct policy *policy;
    struct pool pool;
    struct pbc pbc;
    struct evaluator *evaluator; /* NULL under stream_policy=lru */
    int64_t last_use;
    bool trimmed;
    bool overfull; /* the last trim could not get down to the size */
    bool trim_posted;
    struct task trim;
    struct object **unfit; /* found at start and not to be kept; see cache_trim() */
    size_t unfit_count, unfit_capacity;
};

/* Reads the index; changes nothing on disk. */
void cache_open(struct engine *engine);

/* Evicts down to the cache's size, which may be smaller than it last was. */
void cache_trim(struct engine *engine);

/* The same on a later turn of the loop, if open files kept the last trim from its end. */
void cache_trim_soon(struct engine *engine);

/* Whether the pinned objects would fit a cache of this size. */
int cache_check_size(struct engine *engine, uint64_t size, struct error *error);

/* Takes the engine's present size and policies. Objects keep their class and their recency. */
void cache_reconfigure(struct engine *engine);

void cache_close(struct engine *engine);

struct object *cache_find(const struct cache *cache, uint64_t key);

struct object *cache_find_fallback(const struct cache *cache, uint64_t key);

/* The current object or fallback that a summary from the index describes, or NULL. */
struct object *cache_find_again(const struct cache *cache, const struct object_summary *summary);
bool cache_owns(const struct cache *cache, const struct object *object);

/* A new current object, open and empty, which needs a class before its first block. */
struct object *cache_add(struct engine *engine, uint64_t key, uint64_t size);
void cache_classify(struct engine *engine, struct object *object, bool media);

/* Protects an object that is being opened. */
void cache_hold(struct engine *engine, struct object *object);

/* Records an access. */
void cache_touch(struct engine *engine, struct object *object);

/* The next open of its key will make a new object. */
void cache_supersede(struct engine *engine, struct object *object);

/* Removes the object, at once or when it is closed. */
void cache_evict(struct engine *engine, struct object *object);

/* Returns -ENOSPC if it would not fit beside the other pinned objects. Unpinning a fallback
 * evicts it. */
int cache_pin(struct engine *engine, struct object *object, bool pinned);

void cache_keep(struct engine *engine, struct object *object, bool kept);

/* The object is whole and on disk. Returns whether that has ended a fallback. */
bool cache_complete(struct engine *engine, struct object *object);

/* What a whole file takes of the budget, and how much more could be pinned. */
uint64_t cache_full_charge(struct engine *engine, uint64_t size);
uint64_t cache_room_for_pins(struct engine *engine);

/* After the last close. Frees an object that is superseded or empty. */
void cache_release(struct engine *engine, struct object *object);

/* Whether a block would fit with no eviction. */
bool cache_has_free_space(struct engine *engine, const struct object *object, uint64_t bytes);

/* Reserves room for a block of `bytes`, evicting as needed. `expected` is how much of the file
 * is likely to come in all from here, so that the policy plans one round for it. */
int cache_charge(struct engine *engine, struct object *object, uint64_t bytes, uint64_t expected);

void cache_refund(struct engine *engine, struct object *object, uint64_t bytes);

/* The store's make_room. */
void cache_make_index_room(void *engine, uint64_t bytes);

/* How much the streams can count on. */
uint64_t cache_stream_capacity(struct engine *engine);

/* For cache_load.c. */
void cache_enter_class(struct engine *engine, struct object *object, uint64_t used_at);
void cache_rank(struct engine *engine, struct object *object, uint64_t used_at);
void cache_mark_pinned(struct engine *engine, struct object *object, bool pinned);
void cache_disown(struct cache *cache, struct object *object);
void cache_destroy(struct engine *engine, struct object *object);
bool cache_give_way(struct engine *engine, enum budget_use use, uint64_t bytes, uint64_t needed,
                    uint64_t wanted);
