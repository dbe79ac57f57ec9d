/* Bytes that are written once and read back, with only the last MiB in memory. The rest go to an
 * unlinked file in $TMPDIR, or else in /var/tmp. A zeroed struct is an empty spool. */
#pragma once

#include "base/error.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct spool {
    bool has_file;
    int file;
    uint64_t file_length;
    char *tail;
    size_t tail_length;
};

int spool_append(struct spool *spool, const void *bytes, size_t length, struct error *error);

/* The bytes must have been appended. Any number of threads may read at once. */
int spool_read(const struct spool *spool, uint64_t offset, void *out, size_t length,
               struct error *error);

void spool_clear(struct spool *spool);
