/* Reads of the disk that the loop needs, done on libuv's pool so that the loop does not block.
 *
 * None may start once the core is closing, and the layers close only after the last has ended.
 * Loop thread only. */
#pragma once

#include "base/deferred.h"
#include "engine/core/core.h"

struct offload {
    void (*run)(struct offload *offload);  /* on the pool */
    void (*done)(struct offload *offload); /* then on the loop */
    struct core *core;
    uv_work_t work;
};

void offload_start(struct core *core, struct offload *offload);

/* One file, read a block at a time in that way. */
struct block_reader;

struct block_reader_operations {
    int (*read)(void *file, uint64_t block, char *out); /* on the pool */
    void (*close)(void *file);                          /* on the loop, with no read under way */
};

struct block_reader *block_reader_open(struct core *core,
                                       const struct block_reader_operations *operations, void *file,
                                       struct deferred *wake);

/* NULL is allowed. `wake` is not used again. */
void block_reader_close(struct block_reader *reader);

/* Returns -EAGAIN while the block is being read: call again after `wake`. Then it returns the
 * result of `read`, and with 0 sets `*bytes`, which last until the next call. */
int block_reader_get(struct block_reader *reader, uint64_t block, const char **bytes);
