/* An object that a source has open, to read its blocks or to fill them in. It cannot be evicted
 * whole meanwhile, so loans should be short. Loop thread only. */
#pragma once

#include "engine/upstream/order.h"

struct loan;

/* For reading whatever version is current; NULL if there is none. An EVENT_ARRIVED follows when
 * it has been loaded. */
struct loan *loan_to_read(struct engine *engine, const char *url);

/* For filling. Any other version of the file stops being current. */
struct loan *loan_to_fill(struct engine *engine, const char *url, const struct version *version,
                          enum supplier supplier);

/* Blocks that have been put are still stored. NULL is allowed. */
void loan_return(struct loan *loan);

/* Whether the object has stopped being current, or cannot be loaded. */
bool loan_has_failed(const struct loan *loan);

/* NULL until it is known. */
const struct version *loan_version(const struct loan *loan);

/* Copies a whole block, which may block on the disk. Returns 0, -EINPROGRESS if the block or the
 * version is on its way, or -ENOENT. */
int loan_read(struct loan *loan, uint64_t block, char *out);

/* Stores a copy of a whole block, evicting if need be, and answers the reads that wait for it. */
void loan_put(struct loan *loan, uint64_t block, const char *bytes);

/* Whether so much waits for the disk that nothing more should be put. */
bool loan_disk_is_behind(struct engine *engine);
