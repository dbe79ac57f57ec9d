/* The hashes of the blocks that are being fetched, a page at a time. Loop thread only.
 *
 * A page is named by its file's digest and its number, so it holds under any manifest. It is
 * checked against the signed tree before it is used, and is kept among the cache's listings. */
#pragma once

#include "base/map.h"
#include "manifest/load.h"
#include "manifest/signed_tree.h"

struct hash_pages {
    const struct layers *engine;
    void (*arrived)(struct hash_pages *pages); /* a page has come, or cannot be had */
    struct map by_key;
    struct list oldest_first; /* those that have come */
    size_t bytes;
};

void hash_pages_init(struct hash_pages *pages, const struct layers *engine,
                     void (*arrived)(struct hash_pages *pages));
void hash_pages_close(struct hash_pages *pages);

/* Returns 0 if the hashes of the file's blocks from `first` up to `end` are at hand, -EINPROGRESS
 * while they are being loaded, and from within `arrived` why they cannot be. With `since`, a
 * proxy's copy will not do. */
int hash_pages_provide(struct hash_pages *pages, const struct signed_tree *tree, uint32_t entry,
                       uint64_t first, uint64_t end, int64_t since, struct error *error);

/* A block's fingerprint is the hash of its hash, which for a file of one block is the digest. False
 * if it is not at hand. */
bool hash_pages_fingerprint(const struct hash_pages *pages, const struct version *version,
                            uint64_t block, uint8_t fingerprint[HASH_BYTES]);
void fingerprint_of(const void *bytes, size_t length, uint8_t fingerprint[HASH_BYTES]);

/* Under which the store has a page. The caller frees it. */
char *hash_pages_saved_name(const uint8_t digest[HASH_BYTES], uint64_t number);
