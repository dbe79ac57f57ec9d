/* The mark on a data file that was whole, verified and synced, and has not been touched since.
 *
 * The mark is the file's mtime, set back from its ctime by a span that depends on the file's
 * identity. A write or a hole moves both times to the present. Putting the mtime back moves the
 * ctime, and a copy is another inode. So whatever program changes the file also breaks the seal.
 *
 * Any thread. `file` is the data file of the object `id`. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>

bool seal_is_intact(int file, uint64_t id);

/* Seals the file, unless it has changed since `before` was taken. */
void seal_apply(int file, uint64_t id, const struct stat *before);
