/* A folder's roster as the bytes that the index keeps. docs/cache-format.md describes them. */
#pragma once

#include "base/buffer.h"
#include "engine/tree/node.h"

struct saved_header {
    int64_t fetched_at; /* milliseconds since 1970 */
    int64_t mtime;      /* the folder's own */
};

void saved_encode(const struct saved_header *header, const struct roster *roster,
                  struct buffer *out);

/* Makes the children of `folder`. NULL if the bytes are not a listing. */
struct roster *saved_decode(const struct buffer *bytes, struct node *folder,
                            struct saved_header *header);
