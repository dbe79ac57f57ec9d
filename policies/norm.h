/* The p-norm score of a recency rank and a size rank.
 *
 * Dividing by N changes no order, so scores are kept in ranks: N r for `or`, and N (r - 1) for
 * `and`, whose ranks are passed less N (see norm_first_rank).
 *
 * 1. A score never falls when a rank rises.
 * 2. When neither rank moves by more than d, the score moves by no more than d. */
#pragma once

#include "policies/policy.h"

struct norm {
    enum pnorm_form form;
    double p, time_weight, size_weight;
    bool has_slopes; /* the score is convex and norm_slopes() is accurate */
    double rounding; /* more than the relative error of scores and slopes; 0 if they are exact */
};

/* Ordered field by field. The lowest leaves first. */
struct score {
    double value;
    double detail; /* keeps the order that a large p rounds out of `value` */
    uint32_t slot; /* in the timeline, so that ties go to the older */
};

struct slopes {
    double time, size;
};

struct norm norm_make(enum pnorm_form form, double p, double size_weight);

/* The number to use for the lowest rank among `count` objects. */
int32_t norm_first_rank(const struct norm *norm, uint32_t count);

struct score norm_score(const struct norm *norm, int32_t time_rank, int32_t size_rank,
                        uint32_t slot);

/* The score's gradient, for a norm that `has_slopes`. Each slope rises with its own rank and
 * falls with the other. */
struct slopes norm_slopes(const struct norm *norm, int32_t time_rank, int32_t size_rank);

static inline bool score_is_lower(const struct score *a, const struct score *b)
{
    if (a->value != b->value)
        return a->value < b->value;
    if (a->detail != b->detail)
        return a->detail < b->detail;
    return a->slot < b->slot;
}
