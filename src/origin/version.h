/* What identifies one version of a remote file, and the rule for telling two apart. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define VERSION_UNKNOWN_SIZE INT64_C(-1)
#define VERSION_MAX_ETAG 255 /* a longer one counts as absent */

/* Who has named a version. Only a server knows the validators of the first kind, and no server
 * those of the others, so versions of different kinds are compared by size and time alone. */
enum version_kind {
    VERSION_OF_SERVER,
    VERSION_OF_HASHES,    /* by the hashes of its blocks, as a broadcast does */
    VERSION_OF_PUBLISHER, /* by a peer that has the original */
};

struct version {
    int64_t size;     /* or VERSION_UNKNOWN_SIZE */
    int64_t modified; /* Last-Modified in seconds since 1970, or 0 */
    /* Any change to the bytes would change the validators: there is a strong ETag, or a
     * Last-Modified whose second was over when the server replied. Bytes of an untrusted version
     * are combined across replies only after comparing them. */
    bool trusted;
    char etag[VERSION_MAX_ETAG + 1]; /* as sent, or empty */
    enum version_kind kind;
    uint64_t tail; /* of a file that may be growing, as in tail.h; otherwise 0. Never saved. */
};

/* The index and the peers' frames have no field for the kind, so there it is how the tag starts. */
#define VERSION_TAG_PREFIX "larderfs:"
#define VERSION_HASHES_PREFIX VERSION_TAG_PREFIX "c"
#define VERSION_PUBLISHER_PREFIX VERSION_TAG_PREFIX "p"

/* For a version that comes from the index or from a frame. */
struct version version_decode(int64_t size, int64_t modified, bool trusted, const char *etag);

bool version_has_strong_etag(const struct version *version);

/* Whether nothing in `seen` contradicts `known`. That proves the bytes equal only if `known` is
 * trusted. */
bool version_agrees(const struct version *known, const struct version *seen);

/* A number other than 0 that differs between trusted versions of one file. */
uint64_t version_digest(const struct version *version);

/* Whether the two disagree although they have the same size and time. */
bool version_differs_by_tag_alone(const struct version *known, const struct version *seen);
