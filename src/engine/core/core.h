/* The lowest layer: the loop, the store and the settings, which every other layer needs. Loop
 * thread only, but for `mailbox` and `counters`. */
#pragma once

#include "engine/core/config.h"
#include "engine/core/data_plan.h"
#include "engine/core/freshness.h"
#include "engine/core/names.h"
#include "engine/core/waiter.h"
#include "store/store.h"

/* An access is one open by a program. */
struct counters {
    atomic_uint_fast64_t accesses, misses, access_microseconds;
    atomic_uint_fast64_t pinned_accesses;
    atomic_uint_fast64_t cache_bytes; /* handed to readers, and not downloaded for them */
};

struct core {
    const struct engine_config *config; /* the settings, for those that only read them */
    struct engine_config settings;      /* its strings are those given to engine_open() */
    uv_loop_t loop;
    struct mailbox mailbox;
    struct store *store;
    bool started; /* the mount has succeeded; until then the cache must not be changed */
    bool closing; /* nothing may start new work */

    struct names names;
    struct freshness freshness;
    struct data_plan data_plan;
    struct waiters waiters;
    struct counters counters;

    /* See offload.h. */
    unsigned offloaded;
    struct task *after_offloaded; /* to be posted once that is 0, or NULL */
};
