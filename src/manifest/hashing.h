/* Hashing the files of a local tree, on all cores. Calls block. */
#pragma once

#include "manifest/signed_tree.h"

/* A local tree and its hashes, as the file of hashes has them. */
struct hashed_tree {
    struct signed_tree tree;
    uint8_t *hashes;
};

struct hashing_report {
    uint64_t files, bytes; /* that had to be read */
    uint32_t unsteady;     /* an entry that changed since the scan, or MANIFEST_NONE */
};

/* Called now and then on the caller's thread. */
typedef void hashing_progress_fn(void *context, uint64_t done_bytes, uint64_t bytes);

void hashed_tree_clear(struct hashed_tree *hashed);

/* Gives a manifest that has just been scanned its hashes and digests. A file takes those of one
 * with the same identity in `former`, which may be zeroed. One that has changed gets identity 0. */
struct hashing_report hashing_run(const char *root, struct hashed_tree *hashed,
                                  const struct hashed_tree *former, hashing_progress_fn *progress,
                                  void *context);
