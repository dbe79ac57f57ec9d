/* A made-up trace: independent requests by Zipf's law, for objects whose sizes have nothing to do
 * with their popularity. */
#pragma once

#include "sim/trace/tape.h"

enum size_distribution { SIZES_LOGNORMAL, SIZES_PARETO };

struct synthetic_config {
    uint64_t objects, requests; /* both above 0 */
    double zipf;
    enum size_distribution size_distribution;
    double median_size;
    double size_spread; /* the standard deviation of a size's natural logarithm */
    /* How often, at even intervals, the ranks of popularity pass to other objects. */
    uint64_t shifts;
    /* The share of the requests that are for objects never seen before or after. They come in
     * `scans` unbroken runs, each in the middle of an equal part of the trace. */
    double scan_share;
    uint64_t scans;
    uint64_t seed;
};

int synthetic_append(struct tape *tape, const struct synthetic_config *config, struct error *error);
