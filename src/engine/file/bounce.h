/* Opens that were answered with ESTALE, which the kernel repeats once. Loop thread only. */
#pragma once

#include "engine/file/file.h"

struct opens;

void bounce_note(struct opens *opens, const struct opening *opening);

/* Whether this open is such a repeat. If so, it gets its `reserve`. */
bool bounce_take(struct opens *opens, struct opening *opening);

void bounce_clear(struct opens *opens);
