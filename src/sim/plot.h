/* A sweep's results as a picture, drawn by gnuplot.
 *
 * There is a panel for each measure that has a label. The first numeric parameter that is swept
 * goes along the x axis, with a line for each combination of the others; with none, each
 * combination is a bar. An experiment with a timeline has that drawn instead. */
#pragma once

#include "sim/sweep.h"

/* Whether a plot could be written to `path`, which ends in .svg or .png. Before the sweep runs,
 * which it asks for any timelines. */
int plot_check(struct sweep *sweep, const char *path, struct error *error);

/* A failure leaves what was at `path` alone. */
int plot_draw(const struct sweep *sweep, const char *path, struct error *error);
