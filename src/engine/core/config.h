/* An engine's settings. */
#pragma once

#include "origin/address.h"
#include "policies/policy.h"

enum stream_policy { STREAM_POLICY_PBC, STREAM_POLICY_LRU };

/* Which links of a page are entries. */
enum links { LINKS_INSIDE, LINKS_ANY };

enum metered_mode { METERED_NO, METERED_YES, METERED_AUTO };

enum data_period { DATA_DAY, DATA_MONTH, DATA_PERIODS };

struct data_limit {
    uint64_t bytes; /* or 0 for no limit */
    enum data_period period;
};

/* An engine's layers, from the lowest, for what stands above them all: the control socket, the
 * sources and the front ends. A layer itself holds pointers only to those below it. */
struct layers {
    struct core *core;
    struct upstream *upstream;
    struct cache *cache;
    struct fetcher *fetcher;
    struct tree *tree;
    struct files *files;
    struct pinning *pinning;
};

struct engine_config {
    struct address address;
    char *cache_dir;
    uint64_t cache_size;
    double ttl; /* seconds for which a listing or a file is taken as current */
    struct policy_config policy;
    bool cooperative; /* a source's choice of victims comes before `policy` */
    enum stream_policy stream_policy;
    double stream_share; /* of the cache, 0 to 1 */
    double pbc_period;
    bool stream_mmap;      /* partly cached streams go through the page cache too */
    bool passthrough;      /* sealed files are lent to the kernel */
    double timeout;        /* seconds for which a request may go without progress */
    double outage_timeout; /* and for which a player, or a warm-up under way, keeps trying */
    uint64_t max_rate;     /* bytes a second from a server, or 0 */
    enum links links;
    bool offline_forced, prefetch, hide_uncached;
    enum metered_mode metered_mode;
    struct data_limit data_limit;
    bool offline, metered; /* what those and the link come to at present; see data_plan.h */
    char *trace;           /* where to record opens, or NULL */

    /* Applies the options of `larderfs set` to a configuration, all or none. */
    int (*change)(struct engine_config *config, const char *list, struct error *error);

    /* Calls upstream_add() for each source, with the cache open and the loop not yet running. */
    int (*add_sources)(const void *context, const struct layers *engine, struct error *error);
    const void *sources_config;

    /* Every name that a source may have, for status to count bytes under; ends with NULL. */
    const char *const *source_names;
};
