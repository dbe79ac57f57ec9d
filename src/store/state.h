/* What the parts of a store share. Private to src/store. */
#pragma once

#include "base/list.h"
#include "base/map.h"
#include "store/cache_dir.h"
#include "store/index.h"
#include "store/scraps.h"
#include "store/store.h"
#include "store/worker.h"

enum { STORE_BATCH_BLOCKS = 16 };

/* How far a row can grow the index, generously. */
enum { STORE_BLOCK_ROW_BYTES = 64, STORE_OBJECT_ROW_BYTES = 256 };

/* Blocks of one file, of which the first `written` have reached the disk. */
struct batch {
    struct store_write *writes[STORE_BATCH_BLOCKS];
    size_t count, written;
    uint64_t growth, stuck_bytes;
    bool lent;
};

struct store {
    struct store_config config;
    struct cache_dir dir;
    struct index_limits limits;
    struct mailbox replies;
    struct worker *worker;
    struct sealer *sealer; /* NULL until it is needed */
    struct map lent;       /* by id; see store_lend() */
    struct budget budget;
    struct map scraps;                      /* by key */
    struct list ranked_scraps[SCRAP_RANKS]; /* the oldest first */
    struct batch *batch;                    /* being gathered, or NULL */
    uv_timer_t gathering;
    unsigned open_handles;
    struct object_summary *found; /* at start, until they are visited */
    size_t found_count, found_capacity;
    uint64_t last_id, backlog;
    size_t outstanding;
    bool needs_recovery, warned;
    bool rebuilt;              /* the index was found damaged */
    bool repaired;             /* it disagreed with its copy of the pins */
    uint64_t unverified_up_to; /* see store_unverified_up_to() */

    /* The index may grow to its cap, which is kept ahead of its size plus the queued growth. */
    uint64_t index_cap, index_size, index_growth;
    uint64_t index_failures; /* as of the last report */
    uint64_t folder_bytes;
    uint64_t draft_bytes; /* of files being replaced */
    uint64_t stuck_bytes; /* released from the budget, but the disk would not free them */

    /* The worker's own. */
    struct index *index;
    uint64_t worker_stuck_bytes;
    bool synced; /* no task that needs a sync has run since the last one */
    int sync_failure;
};

struct store_task {
    struct job job;
    struct store *store;
    int (*act)(struct store_task *task);     /* on the worker */
    void (*report)(struct store_task *task); /* on the loop; may be NULL */
    bool needs_no_sync; /* it writes nothing that a pin relies on, or syncs that itself */
    int result;
    uint64_t growth, index_cap, index_size, index_failures, folder_bytes, stuck_bytes;

    /* What the acts need, each its own few. */
    uint64_t id, successor, first, count, bytes;
    struct batch *batch;
    struct blockfile *blocks;
    struct object_record record;
    struct buffer body;
    store_loaded_fn *object_loaded;
    store_listing_fn *listing_loaded;
    enum listing_rank rank;
    const char *file;
    bool appends;
    bool lent;
    store_found_fn *objects_found;
    store_saved_fn *saved;
    struct found_object *found;
    size_t found_count, found_capacity;
    void *owner;
};

/* Queues a copy of `pattern`. Its strings and its body are freed after the report. */
void store_submit(struct store *store, const struct store_task *pattern);

bool store_provide_index_room(struct store *store, uint64_t growth);
void store_send_batch(struct store *store);

/* Worker: `bytes` that the budget has been given back are still on the disk. */
void store_note_stuck(struct store *store, uint64_t bytes, int failure);

/* Worker: see store_sync(). */
int store_sync_now(struct store *store);

struct index_limits store_limits_for(uint64_t size);

/* Sets the index's cap, and its part of the budget, to what `index_size` calls for. */
void store_fit_index(struct store *store);

/* sidecars.c. Takes over `bytes`; `name` is static, and `saved` may be NULL. */
void store_save_file(struct store *store, const char *name, struct buffer *bytes, bool appends,
                     store_saved_fn *saved, void *owner);
void store_report_saved(struct store_task *task);

/* scraps.c. Both block. */
void scraps_open(struct store *store);
void scraps_close(struct store *store);

/* sealer.c. Cancelling is for an object that is about to lose blocks. */
void store_cancel_seal(struct store *store, uint64_t id);
void store_finish_seals(struct store *store);
