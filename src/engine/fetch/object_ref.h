/* An object that a source has open, to read its blocks or to fill them in. It cannot be evicted
 * whole meanwhile, so references should be short. Loop thread only. */
#pragma once

#include "engine/fetch/fetcher.h"

struct object_ref;

/* For reading whatever version is current; NULL if there is none. An EVENT_ARRIVED follows when
 * it has been loaded. */
struct object_ref *object_ref_to_read(struct fetcher *fetcher, const char *url,
                                      struct deferred *wake);

/* For filling. Any other version of the file stops being current. */
struct object_ref *object_ref_to_fill(struct fetcher *fetcher, const char *url,
                                      const struct version *version, const struct source *source);

/* Blocks that have been put are still stored. NULL is allowed. */
void object_ref_release(struct object_ref *ref);

/* Whether the object has stopped being current, or cannot be loaded. */
bool object_ref_has_failed(const struct object_ref *ref);

/* NULL until it is known. */
const struct version *object_ref_version(const struct object_ref *ref);

/* Sets `*bytes` to a whole block, which lasts until the next call. Returns 0; -EAGAIN while it is
 * read from the disk, after which comes `wake`; -EINPROGRESS if the block or the version is on its
 * way; or -ENOENT. */
int object_ref_read(struct object_ref *ref, uint64_t block, const char **bytes);

/* Stores a copy of a whole block, evicting if need be, and answers the reads that wait for it. */
void object_ref_put(struct object_ref *ref, uint64_t block, const char *bytes);

/* Whether so much waits for the disk that nothing more should be put. */
bool object_ref_disk_is_behind(struct fetcher *fetcher);
