/* What a file is called. Every string returned is the caller's to free, unless it is const.
 *
 *     URL         its identity: the mounted URL and its path. A request may go to another URL.
 *     saved name  what the cache calls it: the URL, after a hash of the address's query if there
 *                 is one. The query may be a secret, but tells resources apart.
 *     key         the hash of the saved name */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct core;

struct names {
    char *root_url;   /* ends in a slash, unless `single_file` */
    bool single_file; /* the root is a made-up folder that holds the file at `root_url` */
};

char *names_saved(const struct core *core, const char *url);
uint64_t names_key(const struct core *core, const char *url);
const char *names_url_of_saved(const char *name);

/* The mounted URL as a folder's, with a final slash. */
char *names_root_folder(const struct core *core);

/* Between a URL and its decoded path from the root, which has no final slash. */
char *names_url(const struct core *core, const char *path, bool folder);
char *names_path(const struct core *core, const char *url);

/* Between a saved name with no final slash and its encoded path from the root. The path is NULL
 * for a name outside the mount. */
char *names_saved_of_path(const struct core *core, const char *path);
char *names_path_of_saved(const struct core *core, const char *name);

/* Whether the name or path is `above`, or lies below it. */
bool names_is_within(const char *name, const char *above);
