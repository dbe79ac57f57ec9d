/* The time of a request, as a symmetric triangular distribution. */
#pragma once

#include "base/numbers.h"
#include "policies/broadcast/broadcast.h"

#include <math.h>

struct triangle {
    double mean;
    double spread; /* from the mean to either end; may be 0 */
};

/* When the link's request comes, if the one before it is served at `served`. */
static inline struct triangle triangle_of_link(const struct broadcast_link *link, double served)
{
    return (struct triangle){served + link->think, MIN(link->spread, link->think)};
}

/* The probability that the request comes after `time`. */
static inline double triangle_survival(struct triangle triangle, double time)
{
    double depth = triangle.spread - fabs(time - triangle.mean);
    double tail = depth > 0 ? depth * depth / (2 * triangle.spread * triangle.spread) : 0;

    return time < triangle.mean ? 1 - tail : tail;
}

/* What the spread adds to the expected distance between the request and `time`, on either side. */
static inline double triangle_overhang(struct triangle triangle, double time)
{
    double depth = triangle.spread - fabs(time - triangle.mean);

    return depth > 0 ? depth * depth * depth / (6 * triangle.spread * triangle.spread) : 0;
}

/* The expected time from the request until `time`; a later request counts as 0. */
static inline double triangle_wait(struct triangle triangle, double time)
{
    return MAX(time - triangle.mean, 0) + triangle_overhang(triangle, time);
}

/* The expected time from `time` until the request; an earlier request counts as 0. */
static inline double triangle_remainder(struct triangle triangle, double time)
{
    return MAX(triangle.mean - time, 0) + triangle_overhang(triangle, time);
}
