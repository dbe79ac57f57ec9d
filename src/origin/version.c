#include "origin/version.h"

#include "base/random.h"
#include "base/text.h"

#include <stdio.h>
#include <string.h>
#include <xxhash.h>

/* Apache marks a tag weak in the file's first second and strong afterwards. */
static const char *bare_etag(const struct version *version)
{
    return version->etag + (text_starts_with(version->etag, "W/") ? 2 : 0);
}

struct version version_decode(int64_t size, int64_t modified, bool trusted, const char *etag)
{
    struct version version = {size, modified, .trusted = trusted};

    snprintf(version.etag, sizeof(version.etag), "%s", etag);
    version.kind = text_starts_with(etag, VERSION_HASHES_PREFIX) ? VERSION_OF_HASHES
                   : text_starts_with(etag, VERSION_TAG_PREFIX)  ? VERSION_OF_PUBLISHER
                                                                 : VERSION_OF_SERVER;
    return version;
}

bool version_has_strong_etag(const struct version *version)
{
    return version->etag[0] && !text_starts_with(version->etag, "W/") &&
           version->kind == VERSION_OF_SERVER;
}

bool version_agrees(const struct version *known, const struct version *seen)
{
    bool both_tagged = known->etag[0] && seen->etag[0];

    if (seen->size != VERSION_UNKNOWN_SIZE && seen->size != known->size)
        return false;
    if (known->kind != seen->kind)
        return known->modified == seen->modified;
    if (both_tagged && strcmp(bare_etag(known), bare_etag(seen)) != 0)
        return false;
    if (version_has_strong_etag(known))
        return both_tagged || (known->modified && known->modified == seen->modified);
    return known->modified == seen->modified;
}

uint64_t version_digest(const struct version *version)
{
    const char *tag = bare_etag(version);
    uint64_t seed = random_mix((uint64_t)version->size) + (uint64_t)version->modified;

    return XXH3_64bits_withSeed(tag, strlen(tag), seed) | 1;
}

bool version_differs_by_tag_alone(const struct version *known, const struct version *seen)
{
    return known->size == seen->size && known->modified == seen->modified &&
           !version_agrees(known, seen);
}
