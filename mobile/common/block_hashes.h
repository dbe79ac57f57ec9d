/* How a manifest vouches for a file: each block has a hash, and the file's digest is the hash of
 * those in a row. A broadcast and a manifest on a web server therefore name a version alike. No
 * I/O. */
#pragma once

#include "mobile/common/manifest.h"
#include "origin/version.h"

/* BLAKE2b. */
void hash_of(const void *bytes, size_t length, uint8_t hash[HASH_BYTES]);
bool hash_matches(const void *bytes, size_t length, const uint8_t hash[HASH_BYTES]);

/* Of a file's hashes in a row. */
size_t block_hashes_length(uint64_t size);

struct version block_hashes_version(const struct manifest_entry *file);

/* The digest in such a version. False for one of any other kind. */
bool block_hashes_digest(const struct version *version, uint8_t digest[HASH_BYTES]);
