/* A small text file whose lines may be secret. No error repeats one. */
#pragma once

#include "base/error.h"

#include <stddef.h>

/* Gets each line that is not blank, with no line ending. It may change the line. */
typedef int secret_line_fn(void *context, char *line, struct error *error);

/* Returns how many lines there were, or a negative errno. The error does not name the file. */
int secret_file_read(const char *path, size_t most_bytes, secret_line_fn *take, void *context,
                     struct error *error);

/* The path of `name` in the user's home folder. The caller frees it. */
char *secret_file_at_home(const char *name);
