/* A local folder that is offered to others. Calls block, on any thread.
 *
 * Nothing outside the folder is reached: a link is followed only if it leads to somewhere inside.
 * Such links, links to a folder above, devices and whatever cannot be read are left out. */
#pragma once

#include "mobile/common/manifest.h"

#include <sys/stat.h>

struct scan_hooks {
    /* May be NULL. Called often; returning false ends the scan with -ECANCELED. */
    bool (*go_on)(void *context);
    void *context;
    bool quiet;             /* say nothing of what is left out */
    const char *own_prefix; /* of names in the root that are no part of the tree, or NULL */
};

/* The folder's real path, which the others take. Refuses a folder that holds `secret`, which may be
 * NULL. The caller frees it. */
char *scan_resolve(const char *folder, const char *secret, struct error *error);

/* Whether `path` exists, and leads to `root` or below it. */
bool scan_lies_within(const char *root, const char *path);

/* On success the caller clears the manifest. */
int scan_folder(const char *root, const struct scan_hooks *hooks, struct manifest *manifest,
                struct error *error);

/* Opens a regular file by its path from the root, and describes it. Returns a descriptor or a
 * negative errno. */
int scan_open(const char *root, const char *path, struct manifest_entry *entry);

/* Fills in the size, the times and the identity. */
void scan_describe(const struct stat *status, struct manifest_entry *entry);
