/* The cache on disk, as the loop sees it: requests that one worker thread carries out in order.
 *
 * 1. A request sees the effect of every earlier one.
 * 2. Callbacks come on the loop, in order, never from within the request.
 * 3. The caller keeps the budget for blocks; the store keeps it for the index.
 * 4. No block needs an fsync: one that did not reach the disk fails its checksum.
 *
 * Loop thread only. */
#pragma once

#include "base/buffer.h"
#include "base/error.h"
#include "store/blockfile.h"
#include "store/budget.h"
#include "store/record.h"

#include <uv.h>

#define STORE_MIN_SIZE (UINT64_C(1) << 20)

struct store;

struct store_config {
    const char *path;
    uint64_t size;
    /* Asks for evictions until `bytes` more fit the budget, if they can. */
    void (*make_room)(void *context, uint64_t bytes);
    void *context;
};

/* Opens or makes the cache, and repairs it if need be. A failure changes nothing. */
int store_open(uv_loop_t *loop, const struct store_config *config, struct store **opened,
               struct error *error);

/* Tells of every object, from the least recently used. Once, before any request. */
void store_visit_objects(struct store *store, object_visit_fn *visit, void *context);

/* For use within store_visit_objects(). */
void store_visit_blocks(struct store *store, uint64_t id, block_visit_fn *visit, void *context);

/* From now on another process waits for the cache instead of being refused. */
void store_announce_exit(struct store *store);

/* Blocks until every request, and every one that their callbacks make, has reported back. */
void store_flush(struct store *store);

/* Flushes, and shrinks the index and its part of the budget to what it needs. */
void store_compact(struct store *store);

/* Flushes first. With `discard`, a cache that store_open() made is removed again. The memory
 * goes when the loop next turns. */
void store_close(struct store *store, bool discard);

struct budget *store_budget(struct store *store);
const char *store_path(const struct store *store);
uint64_t store_new_id(struct store *store);

/* Bytes of blocks that wait to be written. */
uint64_t store_backlog(const struct store *store);

/* On success `blocks` is the callee's. `record` lasts for the call. */
typedef void store_loaded_fn(void *owner, int result, struct blockfile *blocks,
                             const struct object_record *record);

void store_load_object(struct store *store, uint64_t id, store_loaded_fn *loaded, void *owner);

struct store_write {
    struct blockfile *blocks;
    const struct object_record *record; /* saved with the first block */
    uint64_t block, checksum;
    const char *bytes;
    void (*written)(struct store_write *write, int result);
};

/* Writes a block whose space is reserved. All that `write` refers to must stay unchanged until
 * `written`; a block that fails takes no space. Returns -ENOSPC, with no callback, if the index
 * has no room to record it. */
int store_write_block(struct store *store, struct store_write *write);

/* `bytes` is the blocks' total length. */
void store_drop_blocks(struct store *store, uint64_t id, uint64_t first, uint64_t count,
                       uint64_t bytes);

/* Saves when and how often the object was used, and when it was last confirmed. */
void store_set_use(struct store *store, const struct object_summary *summary, int64_t checked_at);

/* Its blockfile must have been destroyed, or the space would stay allocated. */
void store_delete_object(struct store *store, uint64_t id, uint64_t charge);

/* `body` lasts for the call, and is empty if no listing is saved. */
typedef void store_listing_fn(void *owner, const struct buffer *body);

void store_load_listing(struct store *store, const char *url, store_listing_fn *loaded,
                        void *owner);

/* Takes over `body`. If it is empty or finds no room, the saved listing is deleted. */
void store_save_listing(struct store *store, const char *url, struct buffer *body);
