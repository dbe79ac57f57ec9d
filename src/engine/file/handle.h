/* An open file. Private to src/engine. */
#pragma once

#include "engine/file/file.h"
#include "stream/pool.h"
#include "stream/reader.h"

/* The loop's view of the reader, as of readahead_update(). */
struct plan {
    enum reader_mode mode;
    double rate;
    uint64_t position, window_end;
    uint64_t burst_end; /* 0 once the reader is past its first request */
    uint64_t filled;    /* the blocks from the position up to this one are cached or on their way */
    uint64_t wish, grant; /* the window that a stream's reader would like, and has */
    uint64_t seeks, bytes_read;
    bool stalled; /* a fetch has failed; nothing more until it reads again */
};

struct handle {
    struct engine *engine;
    struct node *node;
    struct open_object *opened; /* NULL for an empty file; fixed once open */
    uint32_t serial;
    uint64_t caller;
    double opened_at;
    int64_t opened_ms; /* by the wall clock */
    bool checked;      /* the open has asked whether its version is current */
    bool internal;     /* the engine's own, for pin and fetch */

    /* Shared with the threads that read. */
    pthread_mutex_t lock;
    struct reader reader;
    bool missed;         /* it has been given downloaded bytes */
    bool riding;         /* its last read was of a block fetched for another handle */
    atomic_bool viewing; /* the timer follows it */
    atomic_bool nudged;
    struct task nudge;

    /* The loop's. */
    struct list link, object_link;
    bool open, paged; /* counted in its node's handles and paged_handles */
    bool on_fallback; /* it has been given a pin's older version */
    bool filling;
    uint64_t whole_blocks, spills_before; /* see file_fill() */
    struct plan plan;
    struct viewer viewer;
    struct list viewing_link, wanting_link; /* see readahead.h */
};

struct handle *handle_create(struct engine *engine, const struct opening *opening);

/* Gives a handle that has none this object, and the caller's use of it. */
void handle_take(struct handle *handle, struct open_object *opened);

/* The same with its node's current object, or the fallback. */
void handle_attach(struct handle *handle);
void handle_detach(struct handle *handle);
