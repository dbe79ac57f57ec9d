/* Puts a trace file on a tape. */
#pragma once

#include "sim/trace/reader.h"
#include "sim/trace/tape.h"

/* Appends the file at `path`, or standard input for "-". Shows progress on a terminal, and logs
 * what it left out. */
int tape_load(struct tape *tape, const char *path, const struct trace_options *options,
              struct error *error);
