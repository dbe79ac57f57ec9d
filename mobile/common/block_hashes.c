#include "mobile/common/block_hashes.h"

#include "base/block.h"

#include <sodium.h>
#include <string.h>

void hash_of(const void *bytes, size_t length, uint8_t hash[HASH_BYTES])
{
    crypto_generichash(hash, HASH_BYTES, bytes, length, NULL, 0);
}

bool hash_matches(const void *bytes, size_t length, const uint8_t hash[HASH_BYTES])
{
    uint8_t found[HASH_BYTES];

    hash_of(bytes, length, found);
    return memcmp(found, hash, HASH_BYTES) == 0;
}

size_t block_hashes_length(uint64_t size)
{
    return (size_t)block_count(size) * HASH_BYTES;
}

struct version block_hashes_version(const struct manifest_entry *file)
{
    struct version version = {(int64_t)file->size, file->mtime, true, VERSION_HASHES_PREFIX,
                              .kind = VERSION_OF_HASHES};

    sodium_bin2hex(version.etag + strlen(version.etag), 2 * HASH_BYTES + 1, file->digest,
                   HASH_BYTES);
    return version;
}

bool block_hashes_digest(const struct version *version, uint8_t digest[HASH_BYTES])
{
    const char *hex = version->etag + strlen(VERSION_HASHES_PREFIX);
    size_t length = 0;

    return version->kind == VERSION_OF_HASHES &&
           sodium_hex2bin(digest, HASH_BYTES, hex, strlen(hex), NULL, &length, NULL) == 0 &&
           length == HASH_BYTES;
}
