/* Makes a folder of the keys that start with its prefix. No I/O but the log.
 *
 * 1. What follows the prefix, up to a slash, is a name; with the slash, a folder's.
 * 2. A key that is the prefix itself is the folder's marker, and no entry.
 * 3. A folder hides a file of its name.
 * 4. A name that a file cannot have is left out, with all that is below it. */
#pragma once

#include "origin/listing/bucket_page.h"

/* Starts zeroed. */
struct key_folder {
    struct listing listing; /* in the order of arrival */
    size_t capacity, keys, skipped;
};

/* `offset` is the prefix's length. Returns the length of the prefix of the subfolder that the key
 * is in, or 0 if it is in none. */
size_t key_folder_add(struct key_folder *folder, const struct bucket_key *key, size_t offset);

/* Leaves the folder zeroed. */
void key_folder_finish(struct key_folder *folder, const char *prefix, struct listing *listing);
