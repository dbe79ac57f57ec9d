/* Object policies: which whole objects leave a full cache.
 *
 * A policy tracks objects and names victims; the caller owns the capacity. An admission is
 *
 *     handle = policy_insert(policy, &object, now);      the newcomer, born protected
 *     policy_evict(policy, shortfall, now, ...);         only if it does not fit
 *     policy_protect(policy, handle, false);
 *
 * 1. A protected object is never a victim, but counts in every rank.
 * 2. Time is the caller's, in any unit, and never goes back. Equal times are equal recency.
 * 3. No I/O, no clock, no global state. One thread at a time. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct policy;

/* Names an object from its insertion until it is removed or evicted. Never POLICY_NONE. */
typedef uint32_t policy_handle;
#define POLICY_NONE 0

enum pnorm_form { PNORM_AND, PNORM_OR };

struct policy_config {
    const char *name;  /* one of policy_name() */
    uint64_t capacity; /* bytes, for policies that size their own structures by it */

    /* pnorm-auto ignores these. */
    enum pnorm_form pnorm_form;
    double pnorm_p;           /* 1 or more, or INFINITY */
    double pnorm_size_weight; /* 0 to 1 */
    bool pnorm_refill;
};

struct policy_object {
    uint64_t key; /* the same each time the same thing is inserted */
    uint64_t size;
    void *owner;   /* the caller's, handed back on eviction */
    uint32_t uses; /* what policy_uses() gave for a restored object; 0 for a newcomer */
};

/* Told of each victim, which the policy has already forgotten. Must not call the policy. */
typedef void policy_evicted_fn(void *context, const struct policy_object *victim);

/* The default policy and parameters, with a capacity of 0. */
struct policy_config policy_defaults(void);

/* The policies' names by index, then NULL. */
const char *policy_name(size_t index);

/* NULL if the name is unknown. */
struct policy *policy_create(const struct policy_config *config);
void policy_destroy(struct policy *policy);

/* Whether the policy, as published, would cache an object of this size. A caller that can serve
 * an object without caching it may ask; policy_insert() works whatever the answer. */
bool policy_admits(const struct policy *policy, uint64_t size);

/* Adds an object, used at `now` and protected. Inserting saved objects from the least to the
 * most recently used restores their recency. */
policy_handle policy_insert(struct policy *policy, const struct policy_object *object,
                            uint64_t now);

/* Says that the object will soon be touched. Only a hint for speed; POLICY_NONE is allowed. */
void policy_prefetch(const struct policy *policy, policy_handle handle);

/* Records a hit. A newcomer's first touch, if it comes before its first release, is taken for the
 * use that brought it in: it renews the recency but is not counted twice. */
void policy_touch(struct policy *policy, policy_handle handle, uint64_t now);

/* How often an object has been used, at least 1, to be saved with it. pnorm-auto's count ages. */
uint32_t policy_uses(const struct policy *policy, policy_handle handle);

/* Follows an object that is cached piece by piece. Its recency does not change. */
void policy_resize(struct policy *policy, policy_handle handle, uint64_t size);

void policy_protect(struct policy *policy, policy_handle handle, bool protect);

/* Forgets an object that left for the caller's own reasons. */
void policy_remove(struct policy *policy, policy_handle handle);

/* The total size of the objects that are not protected. */
uint64_t policy_evictable_bytes(const struct policy *policy);

/* Evicts objects that total at least `bytes`, planning the whole round before the first call of
 * `evicted`. Returns 0, or -ENOSPC, with nothing evicted, if too much is protected. */
int policy_evict(struct policy *policy, uint64_t bytes, uint64_t now, policy_evicted_fn *evicted,
                 void *context);
