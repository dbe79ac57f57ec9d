/* For how long what a source has said counts as current. Loop thread only. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct core;

struct freshness {
    bool strict;        /* a source's to set: every open checks its file; listings last a second */
    bool announced;     /* some source may report a change at any moment */
    int64_t doubted_at; /* milliseconds since 1970 */
    int64_t demanded_since; /* see freshness_demand() */
    int64_t last_demand;    /* the latest of those */
};

/* The seconds left of the ttl for something confirmed at `wall_ms`; 0 if it has run out. */
double freshness_left(const struct core *core, int64_t wall_ms);

/* The tree has changed: nothing learned until now counts as current. */
void freshness_doubt_all(struct core *core);

/* For an operation that must ask whatever the ttl: only what was confirmed from `wall_ms` on counts
 * as current. Returns the former demand, which the caller puts back before it returns to the loop,
 * so that other operations keep their ttl. 0 demands nothing. */
int64_t freshness_demand(struct core *core, int64_t wall_ms);
