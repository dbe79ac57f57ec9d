/* Blocks that have arrived: served from memory at once, and written to the store behind that.
 *
 * A block that finds no room on disk stays in memory for a while, so that reading goes on with a
 * full disk. Memory is bounded both ways. Loop thread only. */
#pragma once

#include "base/list.h"
#include "base/numbers.h"
#include "store/store.h"

#define WRITEBACK_SPILL_BYTES (8 * MIB)

struct open_object;

/* One block's bytes. */
struct piece {
    struct open_object *opened;
    struct store_write write;
    struct list spilled_link;
    char bytes[];
};

/* What is known about a block on its way in. */
struct delivery {
    uint64_t block;
    bool wanted;                /* if not, it is kept only in free space */
    struct block_credit credit; /* the consumer that it was fetched for, and its source */
    uint64_t expected;          /* see eviction_charge() */
};

/* To be filled by the caller, then given to writeback_take() or to free(). */
struct piece *writeback_new_piece(struct open_object *opened, uint64_t block);

/* Takes over the piece. Returns -ESTALE if it contradicts bytes seen before. */
int writeback_take(struct piece *piece, const struct delivery *delivery);

/* Drops a block that is on disk. */
void writeback_discard(struct open_object *opened, uint64_t block);

/* Drops the object's blocks that are only in memory. */
void writeback_forget(struct open_object *opened);
