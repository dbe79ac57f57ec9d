#include "origin/version.h"

#include "base/random.h"
#include "base/text.h"

#include <string.h>
#include <xxhash.h>

/* Apache marks a tag weak in the file's first second and strong afterwards. */
static const char *bare_etag(const struct version *version)
{
    return version->etag + (text_starts_with(version->etag, "W/") ? 2 : 0);
}

bool version_is_local(const struct version *version)
{
    return text_starts_with(version->etag, VERSION_LOCAL_PREFIX);
}

bool version_is_cast(const struct version *version)
{
    return text_starts_with(version->etag, VERSION_CAST_PREFIX);
}

bool version_has_strong_etag(const struct version *version)
{
    return version->etag[0] && !text_starts_with(version->etag, "W/") && !version_is_local(version);
}

bool version_agrees(const struct version *known, const struct version *seen)
{
    bool both_tagged = known->etag[0] && seen->etag[0];

    if (seen->size != VERSION_UNKNOWN_SIZE && seen->size != known->size)
        return false;
    if ((version_is_local(known) || version_is_local(seen)) &&
        strncmp(known->etag, seen->etag, sizeof(VERSION_LOCAL_PREFIX)) != 0)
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
