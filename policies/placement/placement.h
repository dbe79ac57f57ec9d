/* Replica placement: which hosts of a network should hold copies of which items.
 *
 * 1. No host is given more than its capacity, nor a replica of its own original.
 * 2. The plan depends on the view alone, so hosts that share a view agree without talking. They
 *    must number hosts and items alike, say in the order of their keys: ties go to the lower index.
 * 3. Items rank by frequency whatever their size, which serves the most bytes for the room. One
 *    that does not fit is passed over for the next.
 *
 * No I/O, no clock, no global state. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { PLACEMENT_MAX_HOSTS = 1024 };

#define PLACEMENT_NO_OWNER SIZE_MAX

enum placement_method { PLACEMENT_SAF, PLACEMENT_DAFN, PLACEMENT_DCG };

/* The arrays stay the caller's. */
struct placement_view {
    size_t hosts, items;
    const bool *linked;       /* [a * hosts + b], the same both ways */
    const double *frequency;  /* [host * items + item], finite; 0 where there is no use for it */
    const uint64_t *capacity; /* [host]: room for replicas; originals take none */
    const uint64_t *size;     /* [item] */
    const size_t *owner;      /* [item]: who has the original, or PLACEMENT_NO_OWNER */
};

/* The methods' names by their number, then NULL. */
const char *placement_name(size_t index);

/* Sets each replica[host * items + item]. */
void placement_plan(enum placement_method method, const struct placement_view *view, bool *replica);
