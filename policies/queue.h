/* A queue of handles, oldest first, linked through an array that several queues may share.
 * A zeroed struct is an empty queue, and POLICY_NONE lies beyond both ends. */
#pragma once

#include "policies/policy.h"

struct queue {
    policy_handle oldest, newest;
};

struct queue_link {
    policy_handle older, newer;
};

/* The links are the first member of each of the policy's entries. */
struct queue_link *queue_link(const struct policy *policy, policy_handle handle);

void queue_append(const struct policy *policy, struct queue *queue, policy_handle handle);
void queue_remove(const struct policy *policy, struct queue *queue, policy_handle handle);
