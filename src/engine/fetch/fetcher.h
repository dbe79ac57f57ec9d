/* The fetch layer: the objects that are open, and the blocks on their way to them.
 *
 * Loop thread only, but for what struct consumer shares. */
#pragma once

#include "engine/cache/eviction.h"
#include "stream/reader.h"

struct fetcher {
    struct core *core;
    struct upstream *upstream;
    struct cache *cache;
    struct list open_objects;

    /* inflight.c's */
    struct bandwidth bandwidth; /* of whatever brings the bytes */
    uint64_t playback_bytes;    /* in flight for playing readers */
    unsigned starting;          /* fetches that a reader needs after an open or a seek */
    struct list throttled;      /* fetches that wait for the disk to catch up */
    bool guesses_are_linear;    /* the last guess at a large file could not stop at its opening */

    /* writeback.c's */
    struct list spilled; /* the oldest first */
    uint64_t spilled_bytes;
    uint64_t early_bytes; /* put into references that are still loading */

    struct readahead {
        struct list wanting;     /* consumers with a gap in their window */
        struct list viewing;     /* consumers that have read a stream */
        uint64_t wishes, grants; /* the windows that those would like and have, in all */
        double playing_rate;     /* of those that play, in all, at the last tick */
        uint64_t urgent_steals;  /* the pool's, at the last tick */
        double contended_at;     /* when that last rose */
        struct deferred due;     /* fills windows for as long as the link has room */
        uv_timer_t tick;
        atomic_bool ticking;
    } readahead;
};

/* The loop's view of a reader, as of readahead_update(). */
struct plan {
    enum reader_mode mode;
    double rate;
    uint64_t position, window_end;
    uint64_t burst_end; /* 0 once the reader is past its first request */
    uint64_t filled;    /* the blocks from the position up to this one are cached or on their way */
    struct stride_span
        foreseen;         /* from the first to the last byte that its stride will bring it to */
    uint64_t wish, grant; /* the window that a stream's reader would like, and has */
    uint64_t seeks, bytes_read;
    bool has_played;
    bool patient; /* a player, or a steady reader of media: its reads wait out an outage */
    bool stalled; /* a fetch has failed; nothing more until it reads again */
};

/* One who reads an open object: the part of a file's handle that blocks are fetched for. */
struct consumer {
    struct fetcher *fetcher;
    struct open_object *opened; /* NULL for an empty file; fixed once the file is open */
    uint32_t serial;
    bool internal; /* the engine's own, for pin and fetch */

    /* Shared with the threads that read. */
    pthread_mutex_t lock;
    struct reader reader;
    atomic_bool viewing; /* the read-ahead's timer follows it */

    struct plan plan;
    struct viewer viewer;
    struct list object_link, viewing_link, wanting_link;
};

/* A read, as it waits in an open object's `reads`. */
struct pending_read {
    uint64_t offset;
    size_t length;
    uint32_t missing; /* a bit for each block, from the first */
    struct waiter waiter;
};

void fetcher_init(struct fetcher *fetcher, struct cache *cache);

/* Once every consumer is detached: stops what was left to finish. */
void fetcher_stop(struct fetcher *fetcher);

/* Once the store has reported every write. */
void fetcher_close(struct fetcher *fetcher);

/* Gives a consumer that has none this object, and the caller's use of it. */
void consumer_attach(struct consumer *consumer, struct open_object *opened);

/* Stops what only this consumer wanted. Harmless if it has no object. */
void consumer_detach(struct consumer *consumer);
