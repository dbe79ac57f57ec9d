/* Reads cached blocks back against their checksums, and removes those that fail.
 *
 * Calls block, and use the index: the store's worker must be idle. Private to src/store. */
#pragma once

#include "store/record.h"

#include <stddef.h>

struct store;

struct verdict {
    size_t damaged_blocks;
    bool kept; /* if not, nothing of the object was worth keeping, and it has been deleted */
};

typedef void verify_progress_fn(void *context, uint64_t bytes);

/* Brings `summary->cached` up to date. `progress` is told of each block, and may be NULL. */
struct verdict verify_object(struct store *store, struct object_summary *summary,
                             verify_progress_fn *progress, void *context);

/* After an unclean end: verifies as many of the pinned objects as a mount can wait for, newest
 * first, and leaves the others to store_unverified_up_to(). */
void verify_pins(struct store *store);
