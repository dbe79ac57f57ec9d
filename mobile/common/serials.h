/* The highest serial that a cache has taken from a signer, so that an older one is never taken
 * after it. A sidecar holds those of the last 64 channels, each a hash of a key and a URL. */
#pragma once

#include "store/store.h"

struct serials {
    struct store *store;
    enum sidecar sidecar;
    uint64_t channel;
    uint64_t highest;
    struct buffer others; /* as they are saved */
};

/* Blocks. */
void serials_open(struct serials *serials, struct store *store, enum sidecar sidecar,
                  uint64_t channel);
void serials_save(struct serials *serials, uint64_t serial);
void serials_close(struct serials *serials);
