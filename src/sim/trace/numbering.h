/* Numbers keys 0, 1, 2, ... in the order in which they first come. A zeroed struct has none.
 *
 * This is the costliest step of reading a trace with many objects. Unlike base/map.h it works on
 * batches, so that it waits for many slots to arrive from memory at once. */
#pragma once

#include "sim/trace/request.h"

#include <stddef.h>

struct numbering {
    struct numbering_slot *slots;
    size_t capacity;
    uint32_t count;
};

/* Gives the number of each request's key. The caller keeps `count` from overflowing. */
void numbering_assign(struct numbering *numbering, const struct trace_request *requests,
                      size_t count, uint32_t *numbers);

void numbering_clear(struct numbering *numbering);
