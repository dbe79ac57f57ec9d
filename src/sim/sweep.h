/* A sweep: every combination of the parameters' values, and what came of each.
 *
 * Combinations are numbered with the first parameter changing fastest. */
#pragma once

#include "sim/experiment.h"

enum { SWEEP_MAX_VALUES = 1000, SWEEP_MAX_TRIALS = 1000000 };

struct estimate {
    double mean; /* NAN if no repeat had a result */
    double ci95; /* half the width of the 95% interval; NAN from a single repeat */
};

struct sweep {
    const struct experiment *experiment;
    struct value_list lists[EXPERIMENT_MAX_PARAMETERS];
    const char *operand;
    uint64_t seed, repeats, jobs;
    struct estimate *estimates; /* by combination, then by measure; after sweep_run() */
    struct buffer
        *timelines; /* by combination, of its first repeat; NULL unless plot_check() has asked */
};

/* Starts with every parameter's default. */
void sweep_init(struct sweep *sweep, const struct experiment *experiment);
void sweep_clear(struct sweep *sweep);

/* `text` is "A,B,C", where a number may also be a range FROM:TO:STEP. */
int sweep_set(struct sweep *sweep, size_t parameter, const char *text, struct error *error);

/* Saturates above SWEEP_MAX_TRIALS. */
size_t sweep_combinations(const struct sweep *sweep);

/* Which of its values a parameter has in a combination. */
size_t sweep_index(const struct sweep *sweep, size_t combination, size_t parameter);
const struct value *sweep_value(const struct sweep *sweep, size_t combination, size_t parameter);

/* Fills in one value a parameter. Their texts stay the sweep's. */
void sweep_values(const struct sweep *sweep, size_t combination, struct value *values);

/* The combination that differs from `combination` only in having that value. */
size_t sweep_with(const struct sweep *sweep, size_t combination, size_t parameter, size_t index);

/* Refuses a sweep that is too large, or has a combination that the experiment cannot run. */
int sweep_check(const struct sweep *sweep, struct error *error);

/* Draws a progress bar if standard error is a terminal. */
int sweep_run(struct sweep *sweep, struct error *error);

const struct estimate *sweep_estimate(const struct sweep *sweep, size_t combination,
                                      size_t measure);

/* Of `count` samples, `stride` apart. */
struct estimate estimate_of(const double *samples, size_t count, size_t stride);
