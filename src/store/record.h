/* What the index says about an object: one version of one URL. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* What is kept in memory for every object. */
struct object_summary {
    uint64_t id;  /* names the data file */
    uint64_t key; /* the hash of the URL */
    uint64_t size;
    uint64_t cached;    /* bytes in the blocks on disk */
    int64_t used_at;    /* microseconds since 1970 */
    int64_t checked_at; /* when the origin last confirmed it; milliseconds since 1970 */
    uint32_t uses;      /* the policy's count */
    bool media, pinned;
};

/* The rest, read when the object is opened. */
struct object_record {
    struct object_summary summary;
    char *url, *etag;
    int64_t modified;
    bool trusted;
};

/* How much a saved listing matters: the least goes first, and a pin's never. */
enum listing_rank { LISTING_PLAIN, LISTING_HOLDS_CACHED, LISTING_HOLDS_PINNED };

/* What is kept beside the index, and can be lost without loss of any file. The values seed the
 * sidecars' checksums. */
enum sidecar {
    SIDECAR_HABITS,
    SIDECAR_PRIVATE,
    SIDECAR_BROADCAST,
    SIDECAR_STAMPS,
    SIDECAR_TENTATIVE,
    SIDECAR_USAGE,
    SIDECAR_MANIFEST,
    SIDECAR_MANIFEST_SERIALS,
    SIDECAR_BUCKET,
    SIDECARS
};

typedef void object_found_fn(void *context, const struct object_record *record);
typedef void object_visit_fn(void *context, const struct object_summary *summary);
typedef void block_visit_fn(void *context, uint64_t block, uint64_t checksum);
