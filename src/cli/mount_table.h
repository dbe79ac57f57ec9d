/* What the kernel has mounted where. Nothing here touches a mount, so a dead one is found too. */
#pragma once

#include <limits.h>
#include <stdbool.h>

#define MOUNT_TABLE_OWN_TYPE "fuse.larderfs"

struct mount_entry {
    char path[PATH_MAX];
    char source[2 * PATH_MAX];
    char type[NAME_MAX];
};

/* Finds the topmost mount at exactly this path. */
bool mount_table_find(const char *mountpoint, struct mount_entry *found);
