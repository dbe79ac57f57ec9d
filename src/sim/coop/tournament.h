/* A fixed number of places, each with a bound, and the lowest bound at hand.
 *
 * Unlike a heap's, an entry can be changed where it is, with no branch that depends on the data.
 * Node 1 is the root, node n has children 2n and 2n + 1, and the places are the leaves. A node is
 * the lowest below it: the high bits of a bound, which sort like the number, above its place. */
#pragma once

#include "base/memory.h"
#include "base/numbers.h"

#include <string.h>

enum { TOURNAMENT_ROOT = 1, TOURNAMENT_MAX_PLACES = 1 << 17 };

struct tournament {
    uint64_t *nodes; /* release with free() */
    size_t places;
};

/* Every place must be set before any node is read. */
static inline struct tournament tournament_new(size_t places)
{
    return (struct tournament){memory_zeroed(2 * places + 1, sizeof(uint64_t)), places};
}

/* `bound` is not negative. It is rounded down slightly. */
static inline void tournament_set(struct tournament *tournament, size_t place, double bound)
{
    uint64_t *nodes = tournament->nodes, lowest;
    size_t node = tournament->places + place;

    memcpy(&lowest, &bound, sizeof lowest);
    nodes[node] = lowest = (lowest & ~(uint64_t)(TOURNAMENT_MAX_PLACES - 1)) | place;
    for (; node > TOURNAMENT_ROOT; node /= 2) {
        lowest = MIN(lowest, nodes[node ^ 1]);
        nodes[node / 2] = lowest;
    }
}

/* The place with the lowest bound under `node`. */
static inline size_t tournament_place(const struct tournament *tournament, size_t node)
{
    return tournament->nodes[node] % TOURNAMENT_MAX_PLACES;
}

/* That place's bound. */
static inline double tournament_bound(const struct tournament *tournament, size_t node)
{
    uint64_t bits = tournament->nodes[node] - tournament_place(tournament, node);
    double bound;

    memcpy(&bound, &bits, sizeof bound);
    return bound;
}
