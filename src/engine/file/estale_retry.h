/* Opens that were answered with ESTALE, which the kernel repeats once. Loop thread only. */
#pragma once

#include "engine/file/file.h"

void estale_retry_note(struct files *files, const struct opening *opening);

/* Whether this open is such a repeat. If so, it gets its `reserve`. */
bool estale_retry_take(struct files *files, struct opening *opening);

void estale_retry_clear(struct files *files);
