/* The parts of an engine. Private to src/engine; each part is changed only by its own file. */
#pragma once

#include "engine/cache/cache.h"
#include "engine/cache/pins.h"
#include "engine/core/bandwidth.h"
#include "engine/engine.h"
#include "engine/fetch/readahead.h"
#include "engine/fetch/writeback.h"
#include "engine/file/access_history.h"
#include "engine/file/prefetch.h"
#include "engine/pin/pin_refresh.h"
#include "engine/tree/node.h"
#include "engine/upstream/dispatcher.h"
#include "origin/origin.h"
#include "store/store.h"

/* An access is one open. Any thread. */
struct counters {
    atomic_uint_fast64_t accesses, misses;
    atomic_uint_fast64_t cache_bytes, fetched_bytes[SUPPLIERS]; /* handed to readers */
    atomic_uint_fast64_t downloaded_bytes;                      /* from the origin */
    atomic_uint_fast64_t access_microseconds;
};

struct opens {
    struct list handles, open_objects;
    uint32_t last_serial;
    struct estale_retry *retries;
    size_t retry_count, retry_capacity;
};

struct engine {
    const struct engine_config *config; /* the settings, for those that only read them */
    struct engine_config settings;      /* its strings are the caller's */
    struct access *access;
    uv_loop_t loop;
    pthread_t thread;
    bool started;
    struct mailbox mailbox;
    struct task shutdown;
    struct store *store;
    struct origin *origin;
    struct control *control;
    struct recorder *recorder; /* or NULL */
    struct waiters waiters;
    struct tree tree;
    struct cache cache;
    struct pins pins;
    struct pin_refresh refresh;
    struct writeback writeback;
    struct opens opens;
    struct bandwidth bandwidth;
    struct readahead readahead;
    struct dispatcher dispatcher;
    struct access_history history;
    struct prefetch prefetch;
    struct counters counters;
};

/* Carries out `larderfs set`: all of the options, or none. */
int engine_change(struct engine *engine, const char *list, struct error *error);

/* What the cache calls `url`: the URL itself, after a hash of the address's query, which
 * may be a secret but tells resources apart. The caller frees it. */
char *engine_saved_name(const struct engine *engine, const char *url);

/* The seconds left of the ttl for something confirmed at `wall_ms`; 0 if it has run out. */
double engine_time_to_live(const struct engine *engine, int64_t wall_ms);
