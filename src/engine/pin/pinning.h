/* The pin layer: downloading trees, and keeping what is pinned current. Loop thread only. */
#pragma once

#include "engine/file/files.h"
#include "engine/tree/tree_walk.h"

struct pinning {
    struct core *core;
    struct upstream *upstream;
    struct cache *cache;
    struct tree *tree;
    struct files *files;
    struct list warmups;

    /* pin_refresh.c's */
    uv_timer_t timer;           /* runs only while there are pins to follow */
    struct warmup *round;       /* the update of all pins, while it runs */
    uint64_t pins_at_round;     /* their count of changes when it began */
    bool hastened;              /* since the last round began */
    unsigned idle_ttls;         /* from the last round to the next; 0 if that must not be put off */
    double round_ended_at;      /* by clock_boot_seconds() */
    uint64_t accesses_at_round; /* to pinned files, when the last began */
    uint64_t files_at_round;    /* how many it found */
    struct waiter resumer;      /* for the end of an outage */
    struct map updates;         /* of single files, by key */

    struct scrub *scrub; /* scrub.c's, while it runs */

    /* news.c's: the walk that lists the tree anew. */
    struct waiter renewer;
    struct tree_walk renewal;
    bool renewing, renew_again;
};

/* What a round found below the pins. */
struct warmup_findings {
    struct map keys;    /* of the files */
    struct pins doubts; /* what could not be read, and so is not known to have gone */
};
