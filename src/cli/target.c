#include "cli/target.h"

#include "base/text.h"
#include "fs/mount.h"
#include "store/cache_dir.h"

#include <errno.h>
#include <libgen.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>

static int find_below_parent(const char *path, struct target *target, struct error *error)
{
    char *for_folder = text_copy(path), *for_name = text_copy(path);
    const char *folder = dirname(for_folder), *name = basename(for_name);
    int result = strcmp(folder, path) == 0 || strcmp(name, "..") == 0 || strcmp(name, ".") == 0
                     ? error_set(error, -ENOENT, "%s", strerror(ENOENT))
                     : target_find(folder, true, target, error);

    if (result == 0) {
        char *above = text_format("%s%s", target->path, *target->path ? "/" : "");
        char *joined = url_child(above, name, false);

        if (snprintf(target->path, sizeof(target->path), "%s", joined) >= (int)sizeof(target->path))
            result = error_set(error, -ENAMETOOLONG, "%s", strerror(ENAMETOOLONG));
        free(joined);
        free(above);
    }
    free(for_folder);
    free(for_name);
    return result;
}

/* With no mount, a process is reached through its cache folder, which stands for the root. */
static int find_in_cache(const char *path, struct target *target, struct error *error)
{
    struct stat status;

    snprintf(target->socket, sizeof(target->socket), "%s/" CACHE_DIR_CONTROL, path);
    if (stat(target->socket, &status) == 0 && S_ISSOCK(status.st_mode))
        return 0;
    return error_set(error, -EINVAL, "not in a larderfs mount, nor a cache folder in use");
}

int target_find(const char *path, bool may_be_gone, struct target *target, struct error *error)
{
    *target = (struct target){0};
    if (getxattr(path, MOUNT_CONTROL_ATTRIBUTE, target->socket, sizeof(target->socket) - 1) >= 0 &&
        getxattr(path, MOUNT_PATH_ATTRIBUTE, target->path, sizeof(target->path) - 1) >= 0)
        return 0;
    if (errno == ENODATA || errno == ENOTSUP)
        return find_in_cache(path, target, error);
    if (errno == ENOENT && may_be_gone)
        return find_below_parent(path, target, error);
    return error_set(error, -EIO, "%s", strerror(errno));
}
