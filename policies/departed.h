/* The use counts of objects that have left the cache, in a table a few times its population.
 *
 * A full bucket forgets its lowest count, so a scan displaces only other objects seen once.
 * A zeroed struct is an empty table. */
#pragma once

#include "policies/tally.h"

#include <stddef.h>

struct departed {
    struct departed_bucket *buckets;
    size_t bucket_count; /* a power of two */
    uint16_t step;       /* how often the counts have aged; it may wrap */
};

void departed_clear(struct departed *departed);

/* `population` is the number of objects in the cache. */
void departed_put(struct departed *departed, uint64_t key, tally count, size_t population);

/* Removes and returns a key's count, or 0. */
tally departed_take(struct departed *departed, uint64_t key);

/* Ages every count by one step. */
void departed_age(struct departed *departed);
