/* What one policy provides, and what it may use of the bookkeeping that all share.
 *
 * policy.c owns the handles, the objects, protection and the byte count. A policy only keeps them
 * in its order. To add one, write its file, declare its table below and name it in policy.c.
 *
 * 1. Handles are small and reused, so they index arrays. Entry POLICY_NONE starts zeroed and is
 *    the policy's to use, as a list head for instance.
 * 2. An operation is called with the shared fields already changed, except `remove`.
 * 3. The arrays move on insertion: keep handles, not pointers.
 * 4. A newcomer's `uses` is 0 until its first touch or release, so a touch is a second use only
 *    if `uses` is above 1. */
#pragma once

#include "policies/policy.h"

struct policy {
    const struct policy_operations *operations;
    void *state; /* what `create` returned */

    /* By handle. */
    struct policy_object *objects;
    bool *is_protected;
    void *entries;      /* `entry_size` bytes each, for `insert` to initialise */
    size_t handle_room; /* the arrays' length, a power of two */
    size_t handle_end;  /* no handle from here on has been used */

    /* policy.c only. */
    policy_handle first_free; /* the next one is in the free object's key */
    uint64_t evictable_bytes;
    struct policy_object *victims;
    size_t victim_count, victim_room;
};

struct policy_operations {
    size_t entry_size;

    /* Both may be NULL. */
    void *(*create)(const struct policy_config *config);
    void (*destroy)(void *state);

    /* NULL admits everything. */
    bool (*admits)(const struct policy *policy, uint64_t size);

    /* NULL reports the shared count, which never ages. */
    uint32_t (*uses)(const struct policy *policy, policy_handle handle);

    void (*insert)(struct policy *policy, policy_handle handle, uint64_t now);
    void (*touch)(struct policy *policy, policy_handle handle, uint64_t now);
    void (*remove)(struct policy *policy, policy_handle handle);

    /* Both may be NULL, and are called only for a real change. */
    void (*resize)(struct policy *policy, policy_handle handle, uint64_t old_size);
    void (*protect)(struct policy *policy, policy_handle handle);

    /* Calls policy_take() on unprotected objects that total at least `bytes`, which is above 0
     * and can be met. */
    void (*evict)(struct policy *policy, uint64_t bytes, uint64_t now);
};

/* Makes an object a victim of this round, calling `remove` for it. Returns its size. */
uint64_t policy_take(struct policy *policy, policy_handle handle);

extern const struct policy_operations gdsf_operations;
extern const struct policy_operations lru_operations;
extern const struct policy_operations pnorm_operations;
extern const struct policy_operations pnorm_and_operations;
extern const struct policy_operations pnorm_auto_operations;
extern const struct policy_operations pnorm_or_operations;
extern const struct policy_operations s3_fifo_operations;
extern const struct policy_operations sieve_operations;
extern const struct policy_operations slru_operations;
