/* A sweep's results as a table, CSV or JSON: a row for each combination. */
#pragma once

#include "sim/sweep.h"

#include <stdio.h>

enum report_format { REPORT_TABLE, REPORT_CSV, REPORT_JSON };

struct report;

/* `columns` is "a,b,c", or NULL for the format's own choice. With a `baseline`, the name of a
 * policy or the like, each measure is also given as a ratio to that one's. Either may be refused,
 * so this comes before the sweep is run. */
int report_plan(const struct sweep *sweep, enum report_format format, const char *columns,
                const char *baseline, struct report **planned, struct error *error);

void report_print(const struct report *report, FILE *out);
void report_destroy(struct report *report);

const char *report_format_name(size_t index);
