/* A fixed number of places, each with a bound, and the lowest bound at hand.
 *
 * Unlike a heap's, an entry can be changed where it is, with no branch that depends on the data.
 * Node 1 is the root, node n has children 2n and 2n + 1, and the places are the leaves. A node is
 * the lowest below it: the high bits of a bound, which sort like the number, above its place. */
#pragma once

#include "base/memory.h"
#include "base/numbers.h"

#include <float.h>
#include <string.h>

enum { TOURNAMENT_ROOT = 1, TOURNAMENT_MAX_PLACES = 1 << 17 };

struct tournament {
    uint32_t *nodes; /* release with free() */
    uint32_t places, place_mask;
};

/* Every place must be set before any node is read. */
static inline struct tournament tournament_new(size_t places)
{
    uint32_t mask = 0;

    while (mask + 1 < places)
        mask = 2 * mask + 1;
    return (struct tournament){memory_zeroed(2 * places, sizeof(uint32_t)), (uint32_t)places, mask};
}

/* `bound` is not negative, and fits a float. It is rounded down, by under 2%. */
static inline void tournament_set(struct tournament *tournament, size_t place, double bound)
{
    float rounded = bound < FLT_MIN ? 0 : (float)(bound * (1 - FLT_EPSILON));
    uint32_t *nodes = tournament->nodes, lowest;
    size_t node = tournament->places + place;

    memcpy(&lowest, &rounded, sizeof lowest);
    nodes[node] = lowest = (lowest & ~tournament->place_mask) | (uint32_t)place;
    for (; node > TOURNAMENT_ROOT; node /= 2) {
        lowest = MIN(lowest, nodes[node ^ 1]);
        nodes[node / 2] = lowest;
    }
}

/* The place with the lowest bound under `node`. */
static inline size_t tournament_place(const struct tournament *tournament, size_t node)
{
    return tournament->nodes[node] & tournament->place_mask;
}

/* That place's bound. */
static inline double tournament_bound(const struct tournament *tournament, size_t node)
{
    uint32_t bits = tournament->nodes[node] & ~tournament->place_mask;
    float bound;

    memcpy(&bound, &bits, sizeof bound);
    return bound;
}
