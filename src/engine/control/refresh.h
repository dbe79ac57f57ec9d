/* `larderfs refresh`: asks now about some paths and the known folders below them, and has the
 * kernel show the result.
 *
 * Folders are listed in parallel. A file is asked about only if something is known of it that its
 * listing cannot confirm. Nothing is downloaded. Loop thread only. */
#pragma once

#include "engine/control/command.h"
#include "engine/core/core.h"

struct refresh;

typedef void refresh_done_fn(void *owner, int result, uint64_t folders, const struct error *error);

/* `paths` are encoded as in a URL, and last until `done`, which comes on a later turn of the loop.
 * The sink gets a row for each difference, with "change", "path" and "type". */
struct refresh *refresh_start(const struct layers *engine, char *const *paths, size_t count,
                              struct row_sink sink, refresh_done_fn *done);

/* Nothing more is asked. `done` still comes. */
void refresh_stop(struct refresh *refresh);
