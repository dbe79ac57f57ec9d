/* SIEVE (Zhang, Yang, Yue, Vigfusson and Rashmi): a hit only marks an object. A hand goes from
 * the oldest to the newest and round again, clears the marks it meets and takes the unmarked.
 *
 * The hand steps over protected objects and leaves their marks. */
#include "base/memory.h"
#include "policies/operations.h"
#include "policies/queue.h"

struct sieve_entry {
    struct queue_link link;
    bool is_marked;
};

struct sieve {
    struct queue queue;
    policy_handle hand; /* POLICY_NONE to start at the oldest */
};

static void *sieve_create(const struct policy_config *config)
{
    (void)config;
    return memory_new(struct sieve);
}

static void sieve_insert(struct policy *policy, policy_handle handle, uint64_t now)
{
    struct sieve *sieve = policy->state;
    struct sieve_entry *entries = policy->entries;

    (void)now;
    entries[handle].is_marked = policy->objects[handle].uses > 1;
    queue_append(policy, &sieve->queue, handle);
}

static void sieve_touch(struct policy *policy, policy_handle handle, uint64_t now)
{
    struct sieve_entry *entries = policy->entries;

    (void)now;
    entries[handle].is_marked = policy->objects[handle].uses > 1;
}

static void sieve_remove(struct policy *policy, policy_handle handle)
{
    struct sieve *sieve = policy->state;

    if (sieve->hand == handle)
        sieve->hand = queue_link(policy, handle)->newer;
    queue_remove(policy, &sieve->queue, handle);
}

static void sieve_evict(struct policy *policy, uint64_t bytes, uint64_t now)
{
    struct sieve *sieve = policy->state;
    struct sieve_entry *entries = policy->entries;

    (void)now;
    for (uint64_t freed = 0; freed < bytes;) {
        policy_handle handle = sieve->hand != POLICY_NONE ? sieve->hand : sieve->queue.oldest;

        sieve->hand = entries[handle].link.newer;
        if (policy->is_protected[handle])
            continue;
        if (entries[handle].is_marked)
            entries[handle].is_marked = false;
        else
            freed += policy_take(policy, handle);
    }
    /* SIEVE makes room before it inserts, so a hand that reaches the newcomer has run off the
     * end. Left there, it would take each newcomer in turn and never go round. */
    if (sieve->hand == sieve->queue.newest && policy->is_protected[sieve->hand])
        sieve->hand = POLICY_NONE;
}

const struct policy_operations sieve_operations = {
    .entry_size = sizeof(struct sieve_entry),
    .create = sieve_create,
    .destroy = free,
    .insert = sieve_insert,
    .touch = sieve_touch,
    .remove = sieve_remove,
    .evict = sieve_evict,
};
