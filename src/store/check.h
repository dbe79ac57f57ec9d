/* Verifies every byte of a cache that is not mounted, and removes what is damaged. */
#pragma once

#include "base/error.h"

#include <stdbool.h>
#include <stdint.h>

struct check_report {
    uint64_t objects, bytes, listings;                       /* looked at */
    uint64_t lost_objects, damaged_blocks, damaged_listings; /* removed */
    uint64_t damaged_pinned;                                 /* objects among those affected */
    bool index_rebuilt, pins_repaired;
};

/* Blocks, with a progress bar on a terminal. */
int check_cache(const char *path, struct check_report *report, struct error *error);
