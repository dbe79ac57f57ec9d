/* From a path that a user gives, to the mount that it lies in. */
#pragma once

#include "base/error.h"

#include <jansson.h>
#include <limits.h>

struct target {
    char socket[PATH_MAX];
    char path[3 * PATH_MAX]; /* from the mount's root, encoded as in a URL; empty for the root */
};

typedef int target_find_fn(const char *path, struct target *target, struct error *error);

/* For a path that exists. */
target_find_fn target_find;

/* The same without a lookup inside the mount, which might cause a request or meet a name that the
 * kernel remembers as missing. The path need not exist. */
target_find_fn target_find_unasked;

/* The targets' paths in an array for each socket; or NULL, having logged why. */
json_t *target_group(char **paths, int count, target_find_fn *find_one);
