/* What identifies one version of a remote file, and the rule for telling two apart. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define VERSION_UNKNOWN_SIZE INT64_C(-1)
#define VERSION_MAX_ETAG 255 /* a longer one counts as absent */

struct version {
    int64_t size;     /* or VERSION_UNKNOWN_SIZE */
    int64_t modified; /* Last-Modified in seconds since 1970, or 0 */
    /* Any change to the bytes would change the validators: there is a strong ETag, or a
     * Last-Modified whose second was over when the server replied. Bytes of an untrusted version
     * are combined across replies only after comparing them. */
    bool trusted;
    char etag[VERSION_MAX_ETAG + 1]; /* as sent, or empty */
};

/* A broadcast or a publishing peer names its versions with tags that start like this, and go on
 * with one letter for the kind of source. No server knows them, so beside any other kind of tag
 * such a version is its size and its time. */
#define VERSION_LOCAL_PREFIX "larderfs:"
#define VERSION_CAST_PREFIX VERSION_LOCAL_PREFIX "c"
#define VERSION_PUBLISHED_PREFIX VERSION_LOCAL_PREFIX "p"

bool version_is_local(const struct version *version);
bool version_is_cast(const struct version *version);
bool version_has_strong_etag(const struct version *version);

/* Whether nothing in `seen` contradicts `known`. That proves the bytes equal only if `known` is
 * trusted. */
bool version_agrees(const struct version *known, const struct version *seen);

/* A number other than 0 that differs between trusted versions of one file. */
uint64_t version_digest(const struct version *version);
