/* A folder's entry list as the bytes that the index keeps. docs/cache-format.md describes them. */
#pragma once

#include "base/buffer.h"
#include "engine/tree/node.h"

struct listing_header {
    int64_t fetched_at; /* milliseconds since 1970 */
    int64_t mtime;      /* the folder's own */
    bool any_links;     /* it was made under links=any */
    char validator[LISTING_MAX_VALIDATOR + 1];
};

void listing_codec_encode(const struct listing_header *header, const struct entries *entries,
                          struct buffer *out);

/* Makes the children of `folder`. NULL if the bytes are not a listing. */
struct entries *listing_codec_decode(const struct buffer *bytes, struct node *folder,
                                     struct listing_header *header);
