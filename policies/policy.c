/* The bookkeeping that every policy shares.
 *
 * An object is inserted protected, is protected and released any number of times, and ends
 * removed or taken as a victim. Its handle then waits on a free list. */
#include "policies/policy.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "policies/operations.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

enum { FIRST_HANDLE_ROOM = 16, HANDLE_LIMIT = 1 << 30 };

static const struct {
    const char *name;
    const struct policy_operations *operations;
} policies[] = {
    {"pnorm-auto", &pnorm_auto_operations},
    {"pnorm", &pnorm_operations},
    {"pnorm-and", &pnorm_and_operations},
    {"pnorm-or", &pnorm_or_operations},
    {"slru", &slru_operations},
    {"lru", &lru_operations},
    {"gdsf", &gdsf_operations},
    {"sieve", &sieve_operations},
    {"s3-fifo", &s3_fifo_operations},
};

struct policy_config policy_defaults(void)
{
    return (struct policy_config){
        .name = "pnorm-auto",
        .pnorm_form = PNORM_AND,
        .pnorm_p = 2,
        .pnorm_size_weight = 0.5,
        .pnorm_refill = true,
    };
}

const char *policy_name(size_t index)
{
    return index < COUNT_OF(policies) ? policies[index].name : NULL;
}

static const struct policy_operations *find_operations(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(policies); i++)
        if (strcmp(policies[i].name, name) == 0)
            return policies[i].operations;
    return NULL;
}

static void set_handle_room(struct policy *policy, size_t room)
{
    size_t entry_size = MAX(policy->operations->entry_size, 1);

    assert(room <= HANDLE_LIMIT);
    policy->objects = memory_resize(policy->objects, room, sizeof(*policy->objects));
    policy->is_protected = memory_resize(policy->is_protected, room, sizeof(bool));
    policy->entries = memory_resize(policy->entries, room, entry_size);
    policy->handle_room = room;
}

struct policy *policy_create(const struct policy_config *config)
{
    const struct policy_operations *operations = find_operations(config->name);

    if (!operations)
        return NULL;

    struct policy *policy = memory_new(struct policy);

    policy->operations = operations;
    set_handle_room(policy, FIRST_HANDLE_ROOM);
    memset(policy->entries, 0, operations->entry_size);
    policy->is_protected[POLICY_NONE] = true;
    policy->handle_end = POLICY_NONE + 1;
    if (operations->create)
        policy->state = operations->create(config);
    return policy;
}

void policy_destroy(struct policy *policy)
{
    if (!policy)
        return;
    if (policy->operations->destroy)
        policy->operations->destroy(policy->state);
    free(policy->objects);
    free(policy->is_protected);
    free(policy->entries);
    free(policy->victims);
    free(policy);
}

static policy_handle allocate_handle(struct policy *policy)
{
    policy_handle handle = policy->first_free;

    if (handle != POLICY_NONE) {
        policy->first_free = (policy_handle)policy->objects[handle].key;
        return handle;
    }
    if (policy->handle_end == policy->handle_room)
        set_handle_room(policy, 2 * policy->handle_room);
    return (policy_handle)policy->handle_end++;
}

bool policy_admits(const struct policy *policy, uint64_t size)
{
    return !policy->operations->admits || policy->operations->admits(policy, size);
}

policy_handle policy_insert(struct policy *policy, const struct policy_object *object, uint64_t now)
{
    policy_handle handle = allocate_handle(policy);

    policy->objects[handle] = *object;
    policy->is_protected[handle] = true;
    policy->operations->insert(policy, handle, now);
    return handle;
}

void policy_prefetch(const struct policy *policy, policy_handle handle)
{
    __builtin_prefetch(&policy->objects[handle].uses);
    __builtin_prefetch((char *)policy->entries + handle * policy->operations->entry_size);
}

void policy_touch(struct policy *policy, policy_handle handle, uint64_t now)
{
    assert(handle != POLICY_NONE && handle < policy->handle_end);
    if (policy->objects[handle].uses < UINT32_MAX)
        policy->objects[handle].uses++;
    policy->operations->touch(policy, handle, now);
}

uint32_t policy_uses(const struct policy *policy, policy_handle handle)
{
    assert(handle != POLICY_NONE && handle < policy->handle_end);
    if (policy->operations->uses)
        return MAX(policy->operations->uses(policy, handle), 1);
    return MAX(policy->objects[handle].uses, 1);
}

void policy_resize(struct policy *policy, policy_handle handle, uint64_t size)
{
    assert(handle != POLICY_NONE && handle < policy->handle_end);

    uint64_t old_size = policy->objects[handle].size;

    if (size == old_size)
        return;
    if (!policy->is_protected[handle])
        policy->evictable_bytes = policy->evictable_bytes - old_size + size;
    policy->objects[handle].size = size;
    if (policy->operations->resize)
        policy->operations->resize(policy, handle, old_size);
}

void policy_protect(struct policy *policy, policy_handle handle, bool protect)
{
    assert(handle != POLICY_NONE && handle < policy->handle_end);
    if (policy->is_protected[handle] == protect)
        return;
    policy->is_protected[handle] = protect;
    policy->objects[handle].uses = MAX(policy->objects[handle].uses, 1);
    if (protect)
        policy->evictable_bytes -= policy->objects[handle].size;
    else
        policy->evictable_bytes += policy->objects[handle].size;
    if (policy->operations->protect)
        policy->operations->protect(policy, handle);
}

void policy_remove(struct policy *policy, policy_handle handle)
{
    assert(handle != POLICY_NONE && handle < policy->handle_end);
    policy->operations->remove(policy, handle);
    if (!policy->is_protected[handle])
        policy->evictable_bytes -= policy->objects[handle].size;
    /* A free handle counts as protected, so a policy that walks the arrays passes it by. */
    policy->is_protected[handle] = true;
    policy->objects[handle].key = policy->first_free;
    policy->first_free = handle;
}

uint64_t policy_evictable_bytes(const struct policy *policy)
{
    return policy->evictable_bytes;
}

uint64_t policy_take(struct policy *policy, policy_handle handle)
{
    struct policy_object victim = policy->objects[handle];

    assert(!policy->is_protected[handle]);
    policy->victims = memory_grow(policy->victims, &policy->victim_room, policy->victim_count + 1,
                                  sizeof(victim));
    policy->victims[policy->victim_count++] = victim;
    policy_remove(policy, handle);
    return victim.size;
}

int policy_evict(struct policy *policy, uint64_t bytes, uint64_t now, policy_evicted_fn *evicted,
                 void *context)
{
    if (bytes > policy->evictable_bytes)
        return -ENOSPC;
    policy->victim_count = 0;
    if (bytes > 0)
        policy->operations->evict(policy, bytes, now);
    for (size_t i = 0; i < policy->victim_count; i++)
        evicted(context, &policy->victims[i]);
    return 0;
}
