#include "mobile/common/scan.h"

#include "base/log.h"
#include "base/numbers.h"
#include "base/text.h"
#include "store/hash.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

bool scan_lies_within(const char *root, const char *path)
{
    char *real = realpath(path, NULL);
    size_t length = strlen(root);
    bool within = real && strncmp(real, root, length) == 0 &&
                  (length == 1 || !real[length] || real[length] == '/');

    free(real);
    return within;
}

char *scan_resolve(const char *folder, const char *secret, struct error *error)
{
    char *root = realpath(folder, NULL);
    DIR *listing = root ? opendir(root) : NULL;

    if (!listing) {
        error_format(error, "%s: %s", folder, strerror(errno));
        free(root);
        return NULL;
    }
    closedir(listing);
    if (secret && scan_lies_within(root, secret)) {
        error_format(error, "%s: holds %s, which would be sent too (move that elsewhere)", folder,
                     secret);
        free(root);
        return NULL;
    }
    return root;
}

void scan_describe(const struct stat *status, struct manifest_entry *entry)
{
    int64_t facts[] = {(int64_t)status->st_ino, (int64_t)status->st_dev, status->st_size,
                       status->st_mtim.tv_sec,  status->st_mtim.tv_nsec, status->st_ctim.tv_sec,
                       status->st_ctim.tv_nsec};

    entry->folder = S_ISDIR(status->st_mode);
    entry->executable = !entry->folder && status->st_mode & S_IXUSR;
    entry->size = entry->folder ? 0 : (uint64_t)status->st_size;
    entry->mtime = status->st_mtim.tv_sec;
    entry->changed_at = status->st_ctim.tv_sec * 1000 + status->st_ctim.tv_nsec / 1000000;
    /* A disk may get another device number at the next boot, and its files are still the same. */
    facts[1] *= entry->folder;
    entry->identity = hash_bytes(facts, (entry->folder ? 2 : COUNT_OF(facts)) * sizeof(*facts), 0);
}

int scan_open(const char *root, const char *path, struct manifest_entry *entry)
{
    char *full = text_format("%s/%s", root, path);
    int file = open(full, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY),
        result = file < 0 ? -errno : file;
    /* Asked of the descriptor, since a link can be changed at any time. */
    char *opened = text_format("/proc/self/fd/%d", file);
    struct stat status;

    if (file >= 0 && fstat(file, &status) == 0 && S_ISREG(status.st_mode) &&
        scan_lies_within(root, opened)) {
        scan_describe(&status, entry);
    } else if (file >= 0) {
        close(file);
        result = -ENOENT;
    }
    free(opened);
    free(full);
    return result;
}

static bool is_above(const struct manifest *manifest, const struct manifest_entry *entry)
{
    uint32_t at = entry->parent;

    while (at && manifest->entries[at].identity != entry->identity)
        at = manifest->entries[at].parent;
    return manifest->entries[at].identity == entry->identity;
}

/* Returns why the name is left out, or NULL. */
static const char *look_at(const char *root, const char *path, const struct manifest *manifest,
                           struct manifest_entry *entry)
{
    struct stat status;

    if (lstat(path, &status) != 0)
        return strerror(errno);
    if (S_ISLNK(status.st_mode) && (!scan_lies_within(root, path) || stat(path, &status) != 0))
        return "a link that leads outside the folder, or nowhere";
    if (!S_ISREG(status.st_mode) && !S_ISDIR(status.st_mode))
        return "neither a file nor a folder";
    if (access(path, S_ISDIR(status.st_mode) ? R_OK | X_OK : R_OK) != 0)
        return strerror(errno);
    scan_describe(&status, entry);
    return entry->folder && is_above(manifest, entry) ? "a link to a folder above it" : NULL;
}

static int compare_names(const struct dirent **a, const struct dirent **b)
{
    return strcmp((*a)->d_name, (*b)->d_name);
}

static int is_no_dot(const struct dirent *entry)
{
    return strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0;
}

static int take_name(const char *root, const char *folder, struct manifest_entry entry,
                     const struct scan_hooks *hooks, struct manifest *manifest)
{
    char *path = text_format("%s/%s", folder, entry.name);
    const char *fault = look_at(root, path, manifest, &entry);

    bool one_too_many = !fault && manifest_is_full(manifest);

    if (!fault && !one_too_many && manifest_add(manifest, &entry) < 0)
        fault = "too deep, or too long a path";
    if (fault && !hooks->quiet)
        log_warning("%s: left out: %s", path, fault);
    free(path);
    if (one_too_many)
        return -E2BIG;
    return !hooks->go_on || hooks->go_on(hooks->context) ? 0 : -ECANCELED;
}

static int read_folder(const char *root, uint32_t index, const struct scan_hooks *hooks,
                       struct manifest *manifest)
{
    char *path = manifest_path(manifest, index),
         *folder = text_format("%s%s%s", root, index ? "/" : "", path);
    struct dirent **names = NULL;
    int count = scandir(folder, &names, is_no_dot, compare_names);
    /* A folder may have gone since its parent was read. */
    int result = count < 0 && (!index || (errno != ENOENT && errno != ENOTDIR)) ? -errno : 0;

    for (int i = 0; i < count; i++) {
        if (result == 0 && !(index == 0 && hooks->own_prefix &&
                             text_starts_with(names[i]->d_name, hooks->own_prefix)))
            result =
                take_name(root, folder, (struct manifest_entry){names[i]->d_name, .parent = index},
                          hooks, manifest);
        free(names[i]);
    }
    free(names);
    free(folder);
    free(path);
    return result;
}

int scan_folder(const char *root, const struct scan_hooks *hooks, struct manifest *manifest,
                struct error *error)
{
    struct stat status;
    int result = 0;

    manifest_init(manifest);
    if (stat(root, &status) == 0 && S_ISDIR(status.st_mode))
        scan_describe(&status, manifest->entries);
    for (uint32_t i = 0; i < manifest->count && result == 0; i++)
        if (manifest->entries[i].folder)
            result = read_folder(root, i, hooks, manifest);
    if (result == 0)
        return 0;
    manifest_clear(manifest);
    return error_set(error, result, "%s: %s", root,
                     result == -E2BIG ? "over 2,000,000 files and folders" : strerror(-result));
}
