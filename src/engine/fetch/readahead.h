/* Read-ahead: each reader's window, and whose is filled next.
 *
 * A blocked read is fetched at once, by fetch.c. What the link has room for after that goes to the
 * playing reader nearest to running dry, and then to the other readers in turn.
 *
 * 1. The windows of all streams' readers together take a bounded part of the streams' space, and
 *    their blocks cannot be stolen. So windows never evict each other.
 * 2. The timer runs only while a stream has a reader that is not paused.
 *
 * Loop thread only, but for readahead_wants_news(). */
#pragma once

#include "base/list.h"

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <uv.h>

struct open_object;
struct engine;
struct handle;

struct readahead {
    struct list wanting;     /* handles with a gap in their window */
    struct list viewing;     /* handles that have read a stream */
    uint64_t wishes, grants; /* the windows that those would like and have, in all */
    uint64_t urgent_steals;  /* the pool's, at the last tick */
    double contended_at;     /* when that last rose */
    uv_idle_t due;
    uv_timer_t tick;
    atomic_bool ticking;
    bool warming; /* a spare connection is being opened */

    /* Kept by fetch.c. */
    struct list throttled;
    uint64_t playback_bytes; /* in flight for playing readers */
    unsigned starting;       /* fetches that a reader needs after an open or a seek */
};

void readahead_init(struct engine *engine);
void readahead_close(struct engine *engine);

/* Whether a read that the cache has answered calls for readahead_update(). */
bool readahead_wants_news(const struct handle *handle);

/* Follows the handle's reader. */
void readahead_update(struct handle *handle);

void readahead_remove(struct handle *handle);

/* The block up to which a fetch may go that a read needs from `first` to `end`. */
uint64_t readahead_extend(struct handle *handle, uint64_t first, uint64_t end);

/* The link may have room again. */
void readahead_soon(struct engine *engine);

/* A fetch has ended without blocks that it had claimed. */
void readahead_note_unfinished(struct open_object *opened, bool failed);
