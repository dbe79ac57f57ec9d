/* Fetches: downloads that bring blocks of an open object.
 *
 * 1. A block is claimed by at most one fetch, so concurrent misses share it.
 * 2. Every block that a parked read lacks is claimed or withheld, unless the read pauses after a
 *    failure.
 * 3. A linear fetch runs from the file's first byte. It takes on new claims as it goes, and is
 *    paused while it has none.
 *
 * Loop thread only. */
#pragma once

#include "engine/fetch/open_object.h"

/* Sees to the first request for an UNBOUND object. Its reply wakes the openers. */
void fetch_opening(struct consumer *consumer);

/* Fetches the first gap between these blocks, for no consumer. Nobody waits for it yet. */
void fetch_guess(struct open_object *opened, uint64_t first, uint64_t end);

/* Whether a guess is still bringing a small file, whose size is proven only by its end. */
bool fetch_is_opening(const struct open_object *opened);

/* Sees to it that what the read lacks is on its way. Returns whether that took a new claim. */
bool fetch_for_read(struct consumer *consumer, const struct pending_read *pending);

/* The same for one absent block. */
void fetch_demand(struct consumer *consumer, uint64_t block);

/* Claims the blocks from `first`, which nobody has, up to `end` or the first that somebody has. */
struct fetch *fetch_run(const struct consumer *consumer, uint64_t first, uint64_t end);

/* Whether fetch_run() from `block` needs no new request. */
bool fetch_can_join(const struct open_object *opened, uint64_t block);
