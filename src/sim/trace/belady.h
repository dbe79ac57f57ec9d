/* Belady's rule: evict the object that is needed again last.
 *
 * It must see the future, so no mount can use it. Like the other policies it admits every object
 * that fits the cache. It is optimal among those only where all sizes are equal. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct belady;

/* `sizes` has one entry an object, and must outlive the cache. */
struct belady *belady_create(const uint64_t *sizes, uint32_t objects, uint64_t capacity);
void belady_destroy(struct belady *belady);

/* Serves request number `now`, and returns whether it was a hit. `next` is the number of the next
 * request for this object, or anything beyond the last if there is none. */
bool belady_request(struct belady *belady, uint32_t object, uint64_t now, uint64_t next);
