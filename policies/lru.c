/* LRU: the least recently used object leaves first.
 *
 * The objects form a ring through entry POLICY_NONE, oldest first. Protected objects keep their
 * place in it, and a round steps over them. */
#include "policies/operations.h"

struct lru_link {
    policy_handle older, newer;
};

static void lru_insert(struct policy *policy, policy_handle handle, uint64_t now)
{
    struct lru_link *links = policy->entries;
    policy_handle newest = links[POLICY_NONE].older;

    (void)now;
    links[handle] = (struct lru_link){.older = newest, .newer = POLICY_NONE};
    links[newest].newer = handle;
    links[POLICY_NONE].older = handle;
}

static void lru_remove(struct policy *policy, policy_handle handle)
{
    struct lru_link *links = policy->entries;
    struct lru_link link = links[handle];

    links[link.older].newer = link.newer;
    links[link.newer].older = link.older;
}

static void lru_touch(struct policy *policy, policy_handle handle, uint64_t now)
{
    lru_remove(policy, handle);
    lru_insert(policy, handle, now);
}

static void lru_evict(struct policy *policy, uint64_t bytes, uint64_t now)
{
    const struct lru_link *links = policy->entries;
    policy_handle next = links[POLICY_NONE].newer;

    (void)now;
    for (uint64_t freed = 0; freed < bytes;) {
        policy_handle handle = next;

        next = links[handle].newer;
        /* The coming victims are the coldest memory there is. */
        __builtin_prefetch(&policy->objects[links[next].newer]);
        __builtin_prefetch(&policy->objects[links[next].newer].uses);
        __builtin_prefetch(&links[links[next].newer]);
        if (!policy->is_protected[handle])
            freed += policy_take(policy, handle);
    }
}

const struct policy_operations lru_operations = {
    .entry_size = sizeof(struct lru_link),
    .insert = lru_insert,
    .touch = lru_touch,
    .remove = lru_remove,
    .evict = lru_evict,
};
