/* Plays a sealed tape through a cache that starts empty. An object that is larger than the cache,
 * or that the policy refuses, is not admitted, and a policy's time is the request's index. */
#pragma once

#include "policies/policy.h"
#include "sim/experiment.h"
#include "sim/trace/tape.h"

struct replay_totals {
    uint64_t misses;
    double bytes, missed_bytes; /* these may pass 64 bits */
};

/* The policy's name must be known. `trial` is only told of the progress. */
int replay_policy(const struct tape *tape, const struct policy_config *config, struct trial *trial,
                  struct replay_totals *totals, struct error *error);

/* The tape must have been sealed with its future. */
int replay_belady(const struct tape *tape, uint64_t capacity, struct trial *trial,
                  struct replay_totals *totals, struct error *error);
