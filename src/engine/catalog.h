/* Every object in the cache, what each takes of the budget, and what goes when it is full.
 *
 * Ordinary files are evicted whole by the object policy, streams block by block by the pool.
 * Either may use free space; in a full cache the class over its share gives way.
 *
 * 1. A key has at most one current object. One that is superseded lasts until it is closed.
 * 2. An open file is never evicted; an open stream may lose blocks outside the readers' windows.
 * 3. An object that is closed has at least one block.
 *
 * Loop thread only. */
#pragma once

#include "policies/policy.h"
#include "store/record.h"
#include "stream/pbc.h"

struct engine;

struct object {
    struct object_summary summary; /* `cached` includes blocks being written */
    struct content *content;       /* while it is open */
    struct stream *stream;         /* if it is one */
    policy_handle ranked;          /* if it is not */
};

struct catalog {
    struct map objects; /* the current ones, by key */
    struct policy *policy;
    struct pool pool;
    struct pbc pbc;
    struct evaluator *evaluator; /* NULL under stream_policy=lru */
    int64_t last_use;
    bool trimmed;
    struct object **unfit; /* found at start and not to be kept; see catalog_trim() */
    size_t unfit_count, unfit_capacity;
};

/* Reads the index; changes nothing on disk. */
void catalog_open(struct engine *engine);

/* Evicts down to the cache's size, which may be smaller than it last was. */
void catalog_trim(struct engine *engine);

void catalog_close(struct engine *engine);

struct object *catalog_find(const struct catalog *catalog, uint64_t key);

/* A new current object, open and empty, which needs a class before its first block. */
struct object *catalog_add(struct engine *engine, uint64_t key, uint64_t size);
void catalog_classify(struct engine *engine, struct object *object, bool media);

/* Protects an object that is being opened. */
void catalog_hold(struct engine *engine, struct object *object);

/* Records an access. */
void catalog_touch(struct engine *engine, struct object *object);

/* The next open of its key will make a new object. */
void catalog_supersede(struct catalog *catalog, struct object *object);

/* After the last close. Frees an object that is superseded or empty. */
void catalog_release(struct engine *engine, struct object *object);

/* Whether a block would fit with no eviction. */
bool catalog_has_free_space(struct engine *engine, const struct object *object, uint64_t bytes);

/* Reserves room for a block of `bytes`, evicting as needed. `expected` is how much of the file
 * is likely to come in all from here, so that the policy plans one round for it. */
int catalog_charge(struct engine *engine, struct object *object, uint64_t bytes, uint64_t expected);

void catalog_refund(struct engine *engine, struct object *object, uint64_t bytes);

/* The store's make_room. */
void catalog_make_index_room(void *engine, uint64_t bytes);

/* How much the streams can count on. */
uint64_t catalog_stream_capacity(struct engine *engine);
