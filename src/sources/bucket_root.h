/* Keeps the root of a bucket that was detected in the cache. A folder's URL means nothing to a
 * bucket, so a later mount must not have to find that out again. Loop thread only. */
#pragma once

#include "engine/core/core.h"
#include "origin/s3/bucket.h"

/* Zeroed for a mirror, whose root is not kept. */
struct bucket_root {
    struct core *core;
    const struct bucket *bucket;
    bool is_saved;
};

/* Blocks. */
void bucket_root_restore(struct bucket_root *root, struct core *core, struct bucket *bucket);

/* Does nothing unless there is news, and the mount has succeeded. */
void bucket_root_save(struct bucket_root *root);
