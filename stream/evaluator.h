/* The evaluator: turns a registered priority function into the pool's levels.
 *
 * Level 0 is priority 0; levels 1 to 7 cut the rest evenly. Each run also puts every level above
 * 0 in order of priority, so the pool steals well even when all its blocks share one level. */
#pragma once

#include "stream/pool.h"

/* How often evaluator_run() is due while a viewer moves. */
#define EVALUATOR_PERIOD_MS 250

struct priority_function {
    /* From 0 to 1, and 0 throughout a stream with no viewers. */
    double (*priority)(const void *context, const struct stream *stream, uint64_t block);
    /* Whether the block should outlast others of priority 0. May be NULL. */
    bool (*spares)(const void *context, const struct stream *stream, uint64_t block);
    const void *context;
};

struct evaluator;

/* Grades the pool's blocks from now on. The function's context must outlive the evaluator. */
struct evaluator *evaluator_register(struct pool *pool, const struct priority_function *function);
void evaluator_destroy(struct evaluator *evaluator);

void evaluator_run(struct evaluator *evaluator);
