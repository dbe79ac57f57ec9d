/* Running gnuplot. The picture leaves it by a descriptor, so its path is never part of a script. */
#pragma once

#include "base/error.h"

/* Draws `script` into the file at `path`, which a failure leaves alone. With a NULL `script`, only
 * sees that gnuplot is there. */
int gnuplot_draw(const char *script, const char *path, struct error *error);
