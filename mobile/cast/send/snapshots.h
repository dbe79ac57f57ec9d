/* Keeps hold of the versions of files that have just changed, since they are the likeliest to
 * change again before their turn in the cycle. A small one is copied. A large one is kept open,
 * which serves if it is replaced and not rewritten. Calls block. */
#pragma once

#include "base/map.h"

/* Zeroed, it is empty. */
struct snapshots {
    struct map by_identity;
    uint64_t copied_bytes;
};

/* Does nothing once there are enough. `file` stays the caller's. */
void snapshots_keep(struct snapshots *snapshots, uint64_t identity, int file, uint64_t size);

/* A descriptor that the caller closes, or -1. */
int snapshots_open(const struct snapshots *snapshots, uint64_t identity);

void snapshots_clear(struct snapshots *snapshots);
