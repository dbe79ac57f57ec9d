/* Fetches: downloads that bring blocks of an open object.
 *
 * 1. A block is claimed by at most one fetch, so concurrent misses share it.
 * 2. Every block that a parked read lacks is claimed.
 * 3. A linear fetch runs from the file's first byte. It takes on new claims as it goes, and is
 *    paused while it has none.
 *
 * Loop thread only. */
#pragma once

#include "engine/file/file.h"
#include "engine/upstream/upstream_request.h"

struct open_object;

/* Sees to the first request for an UNBOUND content. It wakes the openers. */
void fetch_opening(struct handle *handle);

/* The same with no handle, up to block `end`. Nobody waits for it yet. */
void fetch_guess(struct open_object *opened, uint64_t end);

/* Whether a guess is still bringing a small file, whose size is proven only by its end. */
bool fetch_is_opening(const struct open_object *opened);

/* Sees to it that what the reading lacks is on its way. Returns whether that took a new claim. */
bool fetch_for_reading(struct reading *reading);

/* The same for one absent block. */
void fetch_demand(struct handle *handle, uint64_t block);

/* Reads ahead from block `first`, which is neither cached nor claimed, at most up to `end`. */
void fetch_ahead(struct handle *handle, uint64_t first, uint64_t end);

/* Whether a block is cached or on its way. */
bool fetch_is_covered(const struct open_object *opened, uint64_t block);

/* Whether fetch_ahead() from `block` needs no new request. */
bool fetch_can_join(const struct open_object *opened, uint64_t block);

/* The caller must have a use of the object. */
void fetch_cancel_unwanted(struct open_object *opened);
void fetch_cancel_all(struct open_object *opened);

/* Takes a whole block that has come unasked. The caller must have a use of the object. */
void fetch_offer(struct open_object *opened, uint64_t block, const char *bytes,
                 enum supplier supplier);

/* A block has left the write queue, which may let throttled fetches flow again. */
void fetch_note_written(struct engine *engine);
