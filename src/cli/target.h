/* From a path that a user gives, to the mount that it lies in. */
#pragma once

#include "base/error.h"

#include <limits.h>
#include <stdbool.h>

struct target {
    char socket[PATH_MAX];
    char path[3 * PATH_MAX]; /* from the mount's root, encoded as in a URL; empty for the root */
};

/* With `may_be_gone`, the last parts of the path need not exist. */
int target_find(const char *path, bool may_be_gone, struct target *target, struct error *error);
