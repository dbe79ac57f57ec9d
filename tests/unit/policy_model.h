/* The policies by brute force, straight from their definitions and sharing no code with them:
 * rank every object, score every object, sort. The tests and the benchmark compare against it. */
#pragma once

#include "policies/policy.h"

struct model_object {
    uint64_t size;
    uint64_t time;
    uint64_t order;       /* of its last insertion or hit */
    policy_handle handle; /* POLICY_NONE if it is not cached */
    bool is_protected;
};

/* Whether there is a model of the policy of this name. */
bool model_knows(const char *name);

/* Writes the indexes of one round's victims to `victims`, which has room for `count`, in the
 * order they leave. Returns how many there are. `bytes` must be evictable. */
size_t model_evict(const struct policy_config *config, const struct model_object *objects,
                   size_t count, uint64_t bytes, uint64_t now, size_t *victims);
