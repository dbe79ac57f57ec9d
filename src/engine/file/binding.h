/* Matching an open's node, which shows one version's size and time, with an object of that version.
 * Private to the file layer.
 *
 * A result is 0, BINDING_START_OVER, or a negative errno. With -ESTALE the name has been given a
 * node that fits, which the kernel's retry will find. */
#pragma once

#include "engine/file/files.h"

/* The open must let go of its object, and choose one anew. */
enum { BINDING_START_OVER = 1 };

/* The open's object has failed or expired. Never returns 0. */
int binding_note_failure(struct opening *opening);

int binding_bind(struct opening *opening);

/* A retry cannot be answered with ESTALE again, so it takes a version that was current a moment
 * ago: the one that the node's other handles have, or the one that its first try found. */
int binding_last_resort(struct opening *opening);

/* Decides how the kernel reads the handle: through its page cache, directly, or from the data file.
 * Counts the handle as open. */
void binding_choose_paging(struct opening *opening);
