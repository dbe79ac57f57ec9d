/* A whole tree of names, as a broadcast, a publisher or a signed manifest offers it.
 *
 * Entry 0 is the root. The others come folder by folder, in the order of the folders' own entries,
 * and within a folder in strcmp() order. */
#pragma once

#include "origin/listing/listing.h"

enum { MANIFEST_MAX_ENTRIES = 2000000, MANIFEST_MAX_PATH = 4095, MANIFEST_MAX_DEPTH = 255 };

enum { HASH_BYTES = 16 };

#define MANIFEST_NONE UINT32_MAX

struct manifest_entry {
    char *name;
    uint32_t parent;
    bool folder, executable;
    uint64_t size;
    int64_t mtime;
    uint8_t digest[HASH_BYTES]; /* of a file that is signed for; see block_hashes.h */

    /* Of a local file: a number that changes whenever the file does, and when that last was, in
     * milliseconds since 1970. Of a local folder, a number that tells it from others. */
    uint64_t identity;
    int64_t changed_at;

    /* Filled in by manifest_add(). */
    uint32_t first_child, child_count;
    uint16_t depth, path_length;
};

struct manifest {
    struct manifest_entry *entries;
    size_t count, capacity;
};

void manifest_init(struct manifest *manifest);
void manifest_clear(struct manifest *manifest);

bool manifest_is_name(const char *name);

/* Copies the entry and its name. Returns 0, -EINVAL if it is out of order or cannot be a name, or
 * -E2BIG at a limit. */
int manifest_add(struct manifest *manifest, const struct manifest_entry *entry);

bool manifest_is_full(const struct manifest *manifest);

/* From the root, which is "". The caller frees it. */
char *manifest_path(const struct manifest *manifest, uint32_t index);

/* MANIFEST_NONE if it is absent. */
uint32_t manifest_find(const struct manifest *manifest, const char *path);

/* The caller clears the listing. */
void manifest_list(const struct manifest *manifest, uint32_t folder, struct listing *listing);
