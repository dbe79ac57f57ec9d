/* The mounted URL's HTTP server as a source of the engine's. */
#pragma once

#include "engine/core/config.h"
#include "origin/access.h"

/* Adds the source, which the engine closes. Takes over `access`. */
void origin_source_add(const struct layers *engine, struct access *access,
                       unsigned max_connections);
