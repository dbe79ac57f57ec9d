#include "cli/target.h"

#include "base/log.h"
#include "base/text.h"
#include "fs/mount.h"
#include "store/cache_dir.h"

#include <errno.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

/* With no mount, a process is reached through its cache folder, which stands for the root. */
static int find_in_cache(const char *path, struct target *target, struct error *error)
{
    struct stat status;

    snprintf(target->socket, sizeof(target->socket), "%s/" CACHE_DIR_CONTROL, path);
    if (stat(target->socket, &status) == 0 && S_ISSOCK(status.st_mode))
        return 0;
    return error_set(error, -EINVAL, "not in a larderfs mount, nor a cache folder in use");
}

int target_find(const char *path, struct target *target, struct error *error)
{
    *target = (struct target){0};
    if (getxattr(path, MOUNT_CONTROL_ATTRIBUTE, target->socket, sizeof(target->socket) - 1) >= 0 &&
        getxattr(path, MOUNT_PATH_ATTRIBUTE, target->path, sizeof(target->path) - 1) >= 0)
        return 0;
    if (errno == ENODATA || errno == ENOTSUP)
        return find_in_cache(path, target, error);
    return error_set(error, -EIO, "%s", strerror(errno));
}

/* Whether `folder` is in a mount. If so, the rest of the path is taken as written. */
static bool find_below(const char *folder, const char *rest, struct target *target, char **outside)
{
    struct error unused;

    if (getxattr(folder, MOUNT_CONTROL_ATTRIBUTE, NULL, 0) < 0 ||
        target_find(folder, target, &unused) < 0)
        return false;
    char *copy = text_copy(rest), *left = copy;
    size_t top = strlen(target->path);

    for (const char *name; !*outside && (name = strsep(&left, "/"));) {
        size_t length = strlen(target->path);
        char *slash = strrchr(target->path, '/'), *encoded = url_child("", name, false);

        if (strcmp(name, "..") == 0 && length == top)
            *outside = text_format("%.*s/%s", (int)(strrchr(folder, '/') - folder), folder,
                                   left ? left : "");
        else if (strcmp(name, "..") == 0)
            *(slash ? slash : target->path) = '\0';
        else if (*name && strcmp(name, ".") != 0)
            snprintf(target->path + length, sizeof(target->path) - length, "%s%s",
                     length ? "/" : "", encoded);
        free(encoded);
    }
    free(copy);
    return true;
}

/* Goes down an absolute path until it reaches a mount. Returns another path to try instead, if a
 * symbolic link or ".." leads elsewhere. */
static char *follow(const char *path, struct target *target, bool *found)
{
    char *instead = NULL, link[PATH_MAX];

    for (const char *end = path; *end && !instead && !*found;) {
        const char *name = end + strspn(end, "/");

        end = name + strcspn(name, "/");
        char *prefix = text_format("%.*s", (int)(end - path), path);
        ssize_t length = readlink(prefix, link, sizeof(link));

        if (length > 0)
            instead = text_format("%.*s%.*s%s", *link == '/' ? 0 : (int)(name - path), path,
                                  (int)length, link, end);
        else
            *found = find_below(prefix, end, target, &instead) && !instead;
        free(prefix);
    }
    return instead;
}

int target_find_unasked(const char *path, struct target *target, struct error *error)
{
    enum { MOST_LINKS = 40 };
    char *folder = *path == '/' ? NULL : getcwd(NULL, 0);
    char *next = text_format("%s/%s", folder ? folder : "", path);
    bool found = false;

    free(folder);
    for (int links = 0; next; links++) {
        char *tried = next;

        next =
            links < MOST_LINKS && strlen(tried) < PATH_MAX ? follow(tried, target, &found) : NULL;
        free(tried);
    }
    return found ? 0 : target_find(path, target, error);
}

json_t *target_group(char **paths, int count, target_find_fn *find_one)
{
    json_t *by_mount = json_object();
    struct target target;
    struct error error;

    for (int i = 0; i < count; i++) {
        if (find_one(paths[i], &target, &error) < 0) {
            log_error("%s: %s", paths[i], error.text);
            json_decref(by_mount);
            return NULL;
        }
        if (!json_object_get(by_mount, target.socket))
            json_object_set_new_nocheck(by_mount, target.socket, json_array());
        json_array_append_new(json_object_get(by_mount, target.socket), json_string(target.path));
    }
    return by_mount;
}
