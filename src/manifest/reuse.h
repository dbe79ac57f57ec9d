/* Answers a fetch with blocks that the cache has in another object, the donor.
 *
 * A block is looked for where the index says, and else at the same place in the file's former
 * version, which may be from before there was a manifest. Each is checked against its fingerprint
 * off the loop. Loop thread only. */
#pragma once

#include "manifest/block_index.h"

struct reuse {
    const struct layers *engine;
    const struct hash_pages *pages;
    struct block_index *index;
    struct list donors, searches;
    uv_timer_t timer; /* closes the donors once they are idle */
    uint64_t bytes;
};

void reuse_init(struct reuse *reuse, const struct layers *engine, const struct hash_pages *pages,
                struct block_index *index);

/* The caller closes the timer. */
void reuse_close(struct reuse *reuse);

/* For a request whose hashes are at hand. Now or later, this gives it a run of blocks, or passes it
 * on as far as the first that the cache may have. */
void reuse_serve(struct reuse *reuse, struct upstream_request *request);

/* The request has been taken away. */
void reuse_forget(struct reuse *reuse, const struct upstream_request *request);

/* The object has left the cache, and its space is free only once it is closed here too. */
void reuse_note_dropped(struct reuse *reuse, uint64_t object);
