/* The block pool: which block of which stream is stolen when the cache is full.
 *
 * A block goes INVALID -> RESERVED (asked for) -> IO (being stored) -> READY, and is in USE
 * instead of READY while a viewer's window holds it.
 *
 * 1. Only a READY block is stolen: from the lowest level that has one, in the order of its list.
 * 2. The pool knows levels only. An evaluator assigns them; with none, every block is at level 0,
 *    which is kept in order of last use, and the pool is LRU.
 * 3. No I/O and no clock. One thread at a time. */
#pragma once

#include "base/list.h"
#include "base/sparse.h"

#define POOL_LEVELS 8
#define STREAM_MAX_BLOCKS (UINT64_C(1) << 32)

enum block_state { BLOCK_INVALID, BLOCK_RESERVED, BLOCK_IO, BLOCK_READY, BLOCK_USE };

struct pool_block {
    struct list link; /* in a list while READY */
    struct stream *stream;
    uint32_t index;
    unsigned state : 3, level : 3, holds : 26;
};

/* Where a block belongs. Within level 0, a spared block outlasts the others. */
struct grade {
    unsigned level;
    bool spared;
};

typedef struct grade pool_grade_fn(void *context, const struct pool_block *block);

struct pool {
    struct list levels[POOL_LEVELS], spared;
    uint64_t counts[POOL_LEVELS]; /* READY or in USE */
    uint64_t urgent_steals;       /* of blocks above level 1 */
    struct list watched;          /* streams that have viewers */
    pool_grade_fn *grade;         /* may be NULL */
    void *grade_context;
};

/* A reader, as far as caching cares. The caller sets the first three. */
struct viewer {
    double rate;   /* bytes a second, above 0 */
    double weight; /* scales its priorities: 1 for playback, less for a reader with no deadline */
    uint64_t end;  /* it will not read past this */
    uint64_t position;
    uint64_t held_first, held_end; /* blocks */
};

struct stream {
    struct pool *pool;
    void *owner;
    uint64_t size;
    struct sparse blocks;         /* of struct pool_block */
    uint64_t counts[POOL_LEVELS]; /* READY or in USE */
    struct viewer **viewers;      /* in order of position */
    size_t viewer_count, viewer_capacity;
    bool pinned;     /* every stored block is in USE */
    double top_rate; /* no viewer's is higher */
    struct list watched_link;
};

void pool_init(struct pool *pool);

/* Takes the next victim, which becomes INVALID. False if no block up to `max_level` is READY. */
bool pool_steal(struct pool *pool, unsigned max_level, struct stream **stream, uint64_t *block);

/* For evaluators: moves a stored block to `grade`, and if READY to the end of that list. */
void pool_regrade(struct pool_block *block, struct grade grade);

struct stream *stream_create(struct pool *pool, uint64_t size, void *owner);

/* Its viewers must have left. */
void stream_destroy(struct stream *stream);

void stream_pin(struct stream *stream, bool pinned);

/* After the pool has been given another way to grade, or none. */
void stream_regrade(struct stream *stream);

enum block_state stream_state(const struct stream *stream, uint64_t block);

/* Any state but BLOCK_USE, which follows from the windows. */
void stream_set_state(struct stream *stream, uint64_t block, enum block_state state);

/* The viewer starts at its `position`, with no window. */
void stream_join(struct stream *stream, struct viewer *viewer);
void stream_leave(struct stream *stream, struct viewer *viewer);

/* The viewer has read from `read_from` up to `position`, and holds what lies from there up to
 * `window_end`. */
void stream_move(struct stream *stream, struct viewer *viewer, uint64_t read_from,
                 uint64_t position, uint64_t window_end);

/* How many viewers are at or before `offset`. */
size_t stream_viewers_up_to(const struct stream *stream, uint64_t offset);
