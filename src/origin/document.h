/* Fetches a file that is no part of the tree, or a part of one, into memory. */
#pragma once

#include "base/buffer.h"
#include "origin/origin.h"
#include "origin/version.h"

struct document_order {
    const char *url;
    uint64_t offset, length;     /* a length of 0 is all of it */
    uint64_t most;               /* bytes of all of it */
    const struct version *known; /* may be NULL; of a copy that the caller has */
};

/* `bytes` is NULL if the known version still holds. Otherwise the callee may take them over. */
typedef void document_done_fn(void *owner, int result, struct buffer *bytes,
                              const struct version *version, const struct error *error);

struct request *document_start(struct origin *origin, const struct document_order *order,
                               document_done_fn *done, void *owner);
