/* Opens that were answered with ESTALE, which the kernel repeats once. Loop thread only. */
#pragma once

#include "engine/file/file.h"

struct opens;

void estale_retry_note(struct opens *opens, const struct opening *opening);

/* Whether this open is such a repeat. If so, it gets its `reserve`. */
bool estale_retry_take(struct opens *opens, struct opening *opening);

void estale_retry_clear(struct opens *opens);
