/* Files that are still being written, such as recordings and logs.
 *
 * Such a file may be larger at every request, and so may one that keeps being replaced. The bytes
 * tell them apart: a version's tail is a hash of its last bytes, and a larger file that has those
 * bytes in the same place has only grown. download.h reads such a version from the larger file. */
#pragma once

#include "origin/probe.h"

enum { TAIL_BYTES = 16 * 1024 };

/* Whether a file that had `old_size` bytes is larger now, and so newly that it may grow again.
 * `date` is the server's clock. */
bool tail_is_worth_asking(int64_t old_size, const struct version *seen, int64_t date);

/* Gets the present version with its `tail`, in one reply. For a few seconds afterwards, a download
 * of a file of that size takes this tail as its own. */
struct request *tail_start(struct origin *origin, const char *url, probe_done_fn *done,
                           void *owner);

/* The rest is private to src/origin. */

/* Collects the last bytes of a version from a body that passes over them. */
struct tail {
    char bytes[TAIL_BYTES];
};

void tail_collect(struct tail *tail, uint64_t size, uint64_t offset, const char *bytes,
                  size_t length);

/* Never 0. */
uint64_t tail_hash(const struct tail *tail, uint64_t size);
