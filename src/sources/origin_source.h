/* An HTTP server as a source of the engine's. */
#pragma once

#include "engine/core/config.h"
#include "origin/access.h"
#include "origin/s3/bucket.h"

/* Adds the source, which the engine closes. The first is the mounted URL's and takes over `access`
 * and `bucket`; any others are its mirrors, with no bucket. `address` must outlive the engine. */
void origin_source_add(const struct layers *engine, const struct address *address,
                       struct access *access, const struct bucket *bucket,
                       unsigned max_connections);
