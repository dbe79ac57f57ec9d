/* Repairs the pins' rows of an index from their copy. Either may be the damaged one, so a row is
 * believed by its seal, and a block's checksum by the bytes in the data file. */
#pragma once

#include "base/buffer.h"

struct index;

/* `image` is from index_copy_pinned(), and `folder` is data/. Returns 0 if the two agreed, 1 if
 * they did not, or a negative errno if the index could not be changed. Blocks. */
int repair_pinned(struct index *index, const struct buffer *image, int folder);
