/* What opening a store (open.c) and running it (store.c) share. Private to src/store. */
#pragma once

#include "store/home.h"
#include "store/index.h"
#include "store/store.h"
#include "store/worker.h"

struct store {
    struct store_config config;
    struct home home;
    struct index_limits limits;
    struct mailbox replies;
    struct worker *worker;
    struct budget budget;
    struct object_summary *found; /* at start, until they are visited */
    size_t found_count, found_capacity;
    uint64_t last_id, backlog;
    size_t outstanding;
    bool needs_recovery, warned;

    /* The index may grow to its cap, which is kept ahead of its size plus the queued growth. */
    uint64_t index_cap, index_size, index_growth;
    uint64_t folder_bytes;
    uint64_t stuck_bytes; /* released from the budget, but the disk would not free them */

    /* The worker's own. */
    struct index *index;
    uint64_t worker_stuck_bytes;
};

/* Sets the index's cap, and its part of the budget, to what `index_size` calls for. */
void store_fit_index(struct store *store);
