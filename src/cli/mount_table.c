#include "cli/mount_table.h"

#include "base/text.h"

#include <libgen.h>
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* realpath() can fail on a dead mount, but not on the folder above it. The caller frees it. */
static char *resolve(const char *mountpoint)
{
    char *path = realpath(mountpoint, NULL);

    if (path)
        return path;
    char *for_folder = text_copy(mountpoint), *for_name = text_copy(mountpoint);
    char *folder = realpath(dirname(for_folder), NULL);

    if (folder)
        path = text_format("%s/%s", strcmp(folder, "/") == 0 ? "" : folder, basename(for_name));
    free(folder);
    free(for_name);
    free(for_folder);
    return path;
}

bool mount_table_find(const char *mountpoint, struct mount_entry *found)
{
    char *path = resolve(mountpoint), line[16 * PATH_MAX];
    FILE *table = path ? setmntent("/proc/self/mounts", "re") : NULL;
    bool is_found = false;

    for (struct mntent entry; table && getmntent_r(table, &entry, line, sizeof(line));) {
        if (strcmp(entry.mnt_dir, path) != 0)
            continue;
        is_found = true;
        snprintf(found->path, sizeof(found->path), "%s", path);
        snprintf(found->source, sizeof(found->source), "%s", entry.mnt_fsname);
        snprintf(found->type, sizeof(found->type), "%s", entry.mnt_type);
    }
    if (table)
        endmntent(table);
    free(path);
    return is_found;
}
