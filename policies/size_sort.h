/* Puts objects in order of size in linear time, which qsort() is several times too slow for. */
#pragma once

#include "policies/policy.h"

/* Sorts `handles`, which index `objects`, smallest first. Equal sizes keep their order. */
void size_sort(policy_handle *handles, size_t count, const struct policy_object *objects);
