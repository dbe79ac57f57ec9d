/* A signed manifest as a source of the engine's.
 *
 * It answers every request for a listing or a version. For a fetch it fixes the version, gets the
 * hashes, supplies the blocks that the cache has elsewhere, and then vouches for what others bring.
 */
#pragma once

#include "base/error.h"
#include "engine/core/config.h"

/* Must be the first source added. The engine closes it. */
int manifest_source_add(const struct layers *engine, const char *key_path, struct error *error);
