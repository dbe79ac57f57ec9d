/* The lowest-scoring objects seen so far that together free enough bytes, and no more of them
 * than that takes. A zeroed struct is ready for shortlist_start(). */
#pragma once

#include "policies/norm.h"

struct candidate {
    struct score score;
    uint64_t size;
    policy_handle handle;
};

struct shortlist {
    struct candidate *candidates; /* a heap, highest first, until sorted; the owner frees it */
    size_t count, room;
    uint64_t bytes, wanted;
    struct score limit; /* only a lower score can still get in; it never rises */
};

/* Empties the list, to collect `wanted` bytes (above 0) from scores below `limit`. */
void shortlist_start(struct shortlist *list, uint64_t wanted, double limit);

/* Adds a candidate that is below the limit, and drops those it makes unnecessary. */
void shortlist_add(struct shortlist *list, const struct candidate *candidate);

/* Ends the collecting, and puts the lowest score first. */
void shortlist_sort(struct shortlist *list);
