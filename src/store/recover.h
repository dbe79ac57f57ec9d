/* Brings the data files back in line with the index after a crash.
 *
 * Blocks that the index has and the disk lacks need nothing: they fail their checksum. What the
 * disk has and the index lacks would escape the size limit, so it is removed. */
#pragma once

#include "store/record.h"

#include <stddef.h>

struct index;

/* `folder` is a descriptor of data/. `objects` are all that the index holds, in order of id.
 * Returns 0, or the first failure as a negative errno. */
int recover_data(int folder, struct index *index, const struct object_summary *objects,
                 size_t count);
