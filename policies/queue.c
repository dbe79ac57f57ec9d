#include "policies/queue.h"

#include "policies/operations.h"

struct queue_link *queue_link(const struct policy *policy, policy_handle handle)
{
    return (void *)((char *)policy->entries + handle * policy->operations->entry_size);
}

void queue_append(const struct policy *policy, struct queue *queue, policy_handle handle)
{
    *queue_link(policy, handle) = (struct queue_link){.older = queue->newest};
    if (queue->newest != POLICY_NONE)
        queue_link(policy, queue->newest)->newer = handle;
    else
        queue->oldest = handle;
    queue->newest = handle;
}

void queue_remove(const struct policy *policy, struct queue *queue, policy_handle handle)
{
    struct queue_link link = *queue_link(policy, handle);

    if (link.older != POLICY_NONE)
        queue_link(policy, link.older)->newer = link.newer;
    else
        queue->oldest = link.newer;
    if (link.newer != POLICY_NONE)
        queue_link(policy, link.newer)->older = link.older;
    else
        queue->newest = link.older;
}
