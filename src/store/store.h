/* The cache on disk, as the loop sees it: requests that one worker thread carries out in order.
 *
 * 1. A request sees the effect of every earlier one.
 * 2. Callbacks come on the loop, in order, never from within the request.
 * 3. The caller keeps the budget for blocks; the store keeps it for the index.
 * 4. A block is synced only for the sake of a pin or a seal. One that did not reach the disk fails
 *    its checksum.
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
    bool verify; /* look the index and the data folder over, as after a crash */
};

/* Opens or makes the cache, and repairs it if need be. A failure changes nothing. */
int store_open(uv_loop_t *loop, const struct store_config *config, struct store **opened,
               struct error *error);

/* Tells of every object, from the least recently used. Once, before any request. `foresee`, which
 * may be NULL, gets most of them a little earlier. */
size_t store_object_count(const struct store *store);
void store_visit_objects(struct store *store, object_visit_fn *visit, object_visit_fn *foresee,
                         void *context);

/* For use within store_visit_objects(). */
void store_visit_blocks(struct store *store, uint64_t id, block_visit_fn *visit, void *context);

/* From now on another process waits for the cache instead of being refused. */
void store_announce_exit(struct store *store);

/* Blocks until every request, and every one that their callbacks make, has reported back. */
void store_flush(struct store *store);

/* Flushes first. With `discard`, a cache that store_open() made is removed again. The memory
 * goes when the loop next turns. */
void store_close(struct store *store, bool discard);

struct budget *store_budget(struct store *store);
const char *store_path(const struct store *store);
uint64_t store_new_id(struct store *store);

/* Bytes of blocks and scraps that wait to be written. */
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

/* Saves what changes about an object: its use, its last check, and whether it is pinned. */
void store_set_use(struct store *store, const struct object_summary *summary);

/* False if the index has no room for that. */
bool store_rename_object(struct store *store, uint64_t id, uint64_t key, const char *url);

/* Its blockfile must have been destroyed, or the space would stay allocated. */
void store_delete_object(struct store *store, uint64_t id, uint64_t charge);

/* The same for a pin's old version, which goes only once the object `successor` is whole and
 * synced. Otherwise it stays on the disk, and counts against the budget again. Deletions in a row
 * share one sync. */
void store_delete_replaced(struct store *store, uint64_t id, uint64_t charge, uint64_t successor);

/* Syncs, verifies and seals a whole object in the background, unless it is sealed; see seal.h.
 * Closing the store waits some seconds for that. */
void store_seal_object(struct store *store, uint64_t id);

/* No hole is punched in a data file while it is lent. Blocks that are dropped keep their space. */
void store_lend(struct store *store, uint64_t id, bool lent);
bool store_is_lent(const struct store *store, uint64_t id);

/* Whether anybody has the object's data file open or mapped. Blocks. */
bool store_is_open_elsewhere(struct store *store, uint64_t id);

/* Whether the cache's file system can tell that. */
bool store_sees_readers(const struct store *store);

bool store_is_on_overlay(const struct store *store);

/* A descriptor of some file in the cache, for trying what its file system allows. */
int store_sample_file(const struct store *store);

/* `body` lasts for the call, and is empty if no listing is saved. */
typedef void store_listing_fn(void *owner, const struct buffer *body, enum listing_rank rank);

void store_load_listing(struct store *store, const char *url, store_listing_fn *loaded,
                        void *owner);

/* Takes over `body`. If it is empty or finds no room, the saved listing is deleted, unless it is a
 * pin's. */
void store_save_listing(struct store *store, const char *url, struct buffer *body,
                        enum listing_rank rank);

struct found_object {
    struct object_summary summary;
    char *url, *etag;
    int64_t modified;
    bool trusted;
    bool missing; /* its data file is gone; looked for only among the pinned */
};

typedef void store_found_fn(void *owner, int result, const struct found_object *objects,
                            size_t count);

/* The objects at or below `url`, which has no final slash; with NULL, the pinned ones. */
void store_find_objects(struct store *store, const char *url, store_found_fn *found, void *owner);

/* The list of pins is kept outside the index. Reading it blocks. */
int store_read_pins(struct store *store, struct buffer *text);

typedef void store_saved_fn(void *owner, int result);

/* When `synced` is called with 0, what earlier requests wrote will outlast a power cut. Once a sync
 * has failed, all later ones do. */
void store_sync(struct store *store, store_saved_fn *synced, void *owner);

/* How often the index has failed. Each time, it may have lost the rows of recent requests. */
uint64_t store_index_failures(const struct store *store);

/* After an unclean end, the pinned objects up to this id have yet to be read against their
 * checksums; 0 if there are none. Until store_note_verified(), the cache stays marked unclean. */
uint64_t store_unverified_up_to(const struct store *store);
void store_note_verified(struct store *store);

/* Fits the index, and its part of the budget, to its needs and the budget's limit. */
void store_compact(struct store *store, store_saved_fn *done, void *owner);

/* Takes over `text`. It is on the disk for good when `saved` is called with 0. */
void store_save_pins(struct store *store, struct buffer *text, store_saved_fn *saved, void *owner);

/* Syncs, and renews the copy of what the index knows about pinned objects and their folders, from
 * which a damaged index is rebuilt. `saved` may be NULL. */
void store_back_up(struct store *store, store_saved_fn *saved, void *owner);

/* Whether, at the start, the copy disagreed with the index or the pins may have been unsynced. */
bool store_needs_back_up(const struct store *store);

/* Both block. Reading appends what is sound of the sidecar, and returns whether there was any. */
bool store_has_sidecar(struct store *store, enum sidecar sidecar);
bool store_read_sidecar(struct store *store, enum sidecar sidecar, struct buffer *bytes);

/* Both take over `bytes`, and write durably. Saving no bytes removes the sidecar. */
void store_save_sidecar(struct store *store, enum sidecar sidecar, struct buffer *bytes);
void store_append_sidecar(struct store *store, enum sidecar sidecar, struct buffer *bytes,
                          store_saved_fn *saved, void *owner);

/* For a sidecar of one small record whose length never changes. Overwriting takes over `bytes` and
 * writes them to the page cache at once, where they outlast the process. Syncing makes them outlast
 * a power cut, and charges a new file to the budget. */
int store_overwrite_sidecar(struct store *store, enum sidecar sidecar, struct buffer *bytes);
void store_sync_sidecar(struct store *store, enum sidecar sidecar);
