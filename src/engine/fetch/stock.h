/* Blocks that have arrived: served from memory at once, and written to the store behind that.
 *
 * A block that finds no room on disk stays in memory for a while, so that reading goes on with a
 * full disk. Memory is bounded both ways. Loop thread only. */
#pragma once

#include "base/list.h"
#include "base/numbers.h"
#include "store/store.h"

#define STOCK_SPILL_BYTES (8 * MIB)

struct content;

/* One block's bytes. */
struct piece {
    struct content *content;
    struct store_write write;
    struct list spilled_link;
    char bytes[];
};

struct stock {
    struct list spilled; /* oldest first */
    uint64_t spilled_bytes;
    uint64_t early_bytes; /* put into loans that are still loading */
};

/* What is known about a block on its way in. */
struct delivery {
    uint64_t block;
    bool wanted;                /* if not, it is kept only in free space */
    struct block_credit credit; /* the handle that it was fetched for, and its supplier */
    uint64_t expected;          /* see catalog_charge() */
};

/* To be filled by the caller, then given to stock_take() or to free(). */
struct piece *stock_new_piece(struct content *content, uint64_t block);

/* Takes over the piece. Returns -ESTALE if it contradicts bytes seen before. */
int stock_take(struct piece *piece, const struct delivery *delivery);

/* Drops a block that is on disk. */
void stock_discard(struct content *content, uint64_t block);

/* Drops the content's blocks that are only in memory. */
void stock_forget(struct content *content);
