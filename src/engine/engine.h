/* The cache as one object. tree.h and file.h are what it does; this is its life.
 *
 * One thread, the loop, owns the network, the tree and the policies. Other threads reach it by
 * posting a waiter, and read cached bytes without it. */
#pragma once

#include "engine/core/waiter.h"
#include "origin/access.h"
#include "policies/policy.h"

enum stream_policy { STREAM_POLICY_PBC, STREAM_POLICY_LRU };

struct engine_config {
    struct address address;
    char *cache_dir;
    uint64_t cache_size;
    double ttl; /* seconds for which a listing or a file is taken as current */
    struct policy_config policy;
    enum stream_policy stream_policy;
    double stream_share; /* of the cache, 0 to 1 */
    double pbc_period;
    bool stream_mmap; /* partly cached streams go through the page cache too */
    uint64_t max_connections;
    double timeout;
    uint64_t max_rate; /* bytes a second, or 0 */
    bool offline, metered, prefetch;
    struct access_config access;
    /* Applies the options of `larderfs set` to a configuration, all or none. */
    int (*change)(struct engine_config *config, const char *list, struct error *error);
    /* May be NULL. Adds the sources, with the cache open and the loop not yet running. */
    int (*add_sources)(const void *context, struct engine *engine, struct error *error);
    const void *sources_config;
    bool cooperative; /* the peers' values come before `policy` */

    char *trace; /* where to record opens, or NULL */
};

struct engine_space {
    uint64_t size, used, objects;
};

/* The name of the default cache folder for an address. The caller frees it. */
char *engine_cache_name(const struct address *address);

/* Opens the cache and finds out what the URL is; blocks. `config` must outlive the engine. A
 * failure leaves the cache folder as it was. */
int engine_open(const struct engine_config *config, struct engine **opened, struct error *error);

/* Trims the cache to its size, opens the control socket, and starts the loop. */
int engine_start(struct engine *engine, struct error *error);

/* Once nobody posts or reads any more. Aborts what waits, closes what is open, and saves. An
 * engine that never started removes a cache folder that it made. */
void engine_close(struct engine *engine);

/* Any thread: has the loop call `run`. */
void engine_post(struct engine *engine, struct waiter *waiter, void (*run)(struct waiter *waiter));

/* Any thread, even before the post: the thread `caller` has had a signal. If that or a later
 * one calls for it, the waiter's operation ends with -EINTR instead of waiting. */
void engine_interrupt(struct engine *engine, struct waiter *waiter, uint64_t caller);

/* Any thread, once started. */
const char *engine_control_path(const struct engine *engine);

/* Loop thread. */
struct engine_space engine_space(struct engine *engine);
