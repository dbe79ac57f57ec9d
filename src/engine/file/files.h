/* The file layer: the handles that are open, and what is learned from opens. Loop thread only. */
#pragma once

#include "engine/file/access_history.h"
#include "engine/file/file.h"
#include "engine/file/interrupted.h"
#include "engine/file/passthrough.h"
#include "engine/file/prefetch.h"
#include "engine/tree/node.h"

struct files {
    struct core *core;
    struct upstream *upstream;
    struct cache *cache;
    struct fetcher *fetcher;
    struct tree *tree;

    /* The pin layer's to set. Starts fetching the new version of a pinned file, and returns the
     * queue that is woken when that has ended; or NULL if nothing was started. */
    struct list *(*update_pin)(void *context, const struct node *node);
    void *update_context;

    struct list handles;
    uint32_t last_serial;
    struct estale_retry *retries;
    size_t retry_count, retry_capacity;
    struct interrupted interrupted;
    struct passthrough passthrough;
    struct prefetch prefetch;
    struct access_history history;
};

struct handle {
    struct consumer consumer;
    struct files *files;
    struct node *node;
    struct list link;
    uint64_t caller;
    bool open; /* counted in its node's handles */

    /* Shared with the threads that read; the first three under the consumer's lock. */
    double counted_until; /* its reads' time is in the counters up to here */
    bool missed;          /* it has been given downloaded bytes */
    bool riding;          /* its last read was of a block fetched for another handle */
    atomic_bool nudged, nears_end;
    struct task nudge;

    double starved_since,
        starved_at; /* the start and the latest of a run of waits with no success */
    struct next_track *next_track;

    /* While it is kept for an open that a signal has ended. */
    struct list interrupted_link;
    double interrupted_at;

    /* While the whole file is waited for. */
    bool filling;
    uint64_t whole_blocks, spills_before;
};

void files_init(struct files *files, struct tree *tree);

/* Closes every handle. */
void files_close(struct files *files);

struct handle *handle_create(struct files *files, const struct opening *opening);

/* Gives the handle this object in place of any that it has, and the caller's use of it. */
void handle_attach(struct handle *handle, struct open_object *opened);
