#include "store/cache_dir.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "store/datafile.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>
#include <unistd.h>

static const char FORMAT_FILE[] = "format", FORMAT_PREFIX[] = "larderfs cache ";
static const char LOCK_FILE[] = "lock", DIRTY_FILE[] = "dirty", DATA_FOLDER[] = "data";

static const char DRAFT_FILE[] = "draft";

#define LARGEST_FILE GIB

/* An unmount returns before its process has exited, so two bytes are locked: one until the
 * process starts to exit, which is worth only a short wait, and one until it has. */
enum { SERVING_BYTE, OWNING_BYTE };
enum { SERVING_WAIT_SECONDS = 1, OWNING_WAIT_SECONDS = 60, LOCK_POLL_MICROSECONDS = 5000 };

static int fail(struct error *error, const char *action)
{
    int code = errno;

    return error_set(error, -code, "cannot %s: %s", action, strerror(code));
}

static int make_folders(struct cache_dir *dir, const char *path, struct error *error)
{
    size_t length = strlen(path);
    int result = 0;

    for (size_t end = 1; end <= length && result == 0; end++) {
        if (path[end] && path[end] != '/')
            continue;
        char *prefix = text_format("%.*s", (int)end, path);
        if (access(prefix, F_OK) != 0) {
            if (mkdir(prefix, 0700) != 0) {
                result = errno == EEXIST ? 0 : fail(error, "create it");
            } else {
                free(dir->path);
                dir->path = realpath(prefix, NULL);
                if (!dir->first_made)
                    dir->first_made = text_copy(dir->path);
            }
        }
        free(prefix);
    }
    return result;
}

static void unmake_folders(struct cache_dir *dir)
{
    if (!dir->first_made || !dir->path)
        return;
    while (text_starts_with(dir->path, dir->first_made) && rmdir(dir->path) == 0)
        *strrchr(dir->path, '/') = '\0';
}

bool cache_dir_has(const struct cache_dir *dir, const char *name)
{
    return faccessat(dir->folder, name, F_OK, 0) == 0;
}

static bool is_vacant(const struct cache_dir *dir)
{
    DIR *folder = opendir(dir->path);
    bool vacant = folder != NULL;

    for (const struct dirent *entry; vacant && (entry = readdir(folder));)
        vacant = strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0 ||
                 strcmp(entry->d_name, "lost+found") == 0 || strcmp(entry->d_name, LOCK_FILE) == 0;
    if (folder)
        closedir(folder);
    return vacant;
}

/* Returns the format's number, 0 if one has to be written, or a negative errno. */
static int read_format(const struct cache_dir *dir, struct error *error)
{
    char text[64] = "";
    int file = openat(dir->folder, FORMAT_FILE, O_RDONLY | O_CLOEXEC | O_NONBLOCK);

    if (file < 0 && errno != ENOENT)
        return fail(error, "read its format");
    if (file >= 0) {
        ssize_t length = read(file, text, sizeof(text) - 1);

        text[MAX(length, 0)] = '\0';
        close(file);
    }
    long number =
        text_starts_with(text, FORMAT_PREFIX) ? strtol(text + strlen(FORMAT_PREFIX), NULL, 10) : 0;
    if (number > CACHE_DIR_FORMAT)
        return error_set(error, -EPROTONOSUPPORT,
                         "written in a newer format (%ld; this larderfs reads %d): upgrade, or "
                         "choose another cache_dir",
                         number, CACHE_DIR_FORMAT);
    if (number > 0)
        return (int)number;
    /* A damaged format file is mended, since the index records the format too. */
    if (is_vacant(dir) || (file >= 0 && cache_dir_has(dir, LOCK_FILE) &&
                           (!*text || cache_dir_has(dir, CACHE_DIR_INDEX))))
        return 0;
    return error_set(error, -ENOTEMPTY,
                     "not empty and not a larderfs cache (choose an empty folder)");
}

static int write_format(const struct cache_dir *dir, struct error *error)
{
    int file = openat(dir->folder, FORMAT_FILE, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    int result = 0;

    if (file < 0 || dprintf(file, "%s%d\n", FORMAT_PREFIX, CACHE_DIR_FORMAT) < 0)
        result = fail(error, "write to it");
    if (file >= 0)
        close(file);
    return result;
}

static int set_lock(int file, off_t byte, short type)
{
    struct flock lock = {.l_type = type, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};

    return fcntl(file, F_OFD_SETLK, &lock);
}

static int wait_for_lock(int file, off_t byte, double seconds, struct error *error)
{
    double deadline = clock_seconds() + seconds;

    while (set_lock(file, byte, F_WRLCK) != 0) {
        if (errno != EAGAIN && errno != EACCES)
            return fail(error, "lock it");
        if (clock_seconds() > deadline)
            return error_set(
                error, -EBUSY,
                "in use by another larderfs (unmount that, or choose another cache_dir)");
        usleep(LOCK_POLL_MICROSECONDS);
    }
    return 0;
}

static int take_lock(struct cache_dir *dir, struct error *error)
{
    dir->lock = openat(dir->folder, LOCK_FILE, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (dir->lock < 0)
        return fail(error, "write to it");
    int result = wait_for_lock(dir->lock, SERVING_BYTE, SERVING_WAIT_SECONDS, error);
    return result ? result : wait_for_lock(dir->lock, OWNING_BYTE, OWNING_WAIT_SECONDS, error);
}

static int enter(struct cache_dir *dir, const char *path, struct error *error)
{
    struct stat status;
    struct statvfs disk;
    struct statfs kind;

    free(dir->path);
    dir->path = realpath(path, NULL);
    dir->folder = dir->path ? open(dir->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
    if (dir->folder < 0 || fstat(dir->folder, &status) != 0 || fstatvfs(dir->folder, &disk) != 0)
        return fail(error, "open it");
    if (faccessat(dir->folder, ".", W_OK, AT_EACCESS) != 0)
        return fail(error, "write to it");
    if (!(status.st_mode & S_IWUSR))
        return error_set(error, -EACCES, "cannot write to it: %s", strerror(EACCES));
    if (status.st_uid != geteuid())
        return error_set(error, -EPERM, "owned by another user (choose a folder of your own)");
    dir->former_mode = status.st_mode & ALLPERMS;
    /* Network file systems report their transfer size here. */
    dir->unit = CLAMP(disk.f_frsize, 4 * KIB, 128 * KIB);
    dir->frees_whole_extents =
        fstatfs(dir->folder, &kind) == 0 && (uint32_t)kind.f_type == BTRFS_SUPER_MAGIC;
    return 0;
}

static int furnish(struct cache_dir *dir, struct error *error)
{
    int result = read_format(dir, error);

    if (result < 0)
        return result;
    dir->initialised = is_vacant(dir);
    if (result == 0 && (result = write_format(dir, error)) < 0)
        return result;
    if (fchmod(dir->folder, 0700) != 0)
        return fail(error, "make it private");
    if (mkdirat(dir->folder, DATA_FOLDER, 0700) != 0 && errno != EEXIST)
        return fail(error, "write to it");
    dir->data = openat(dir->folder, DATA_FOLDER, O_RDONLY | O_DIRECTORY | O_CLOEXEC | O_NOFOLLOW);
    if (dir->data < 0)
        return fail(error, "open its data folder");
    if (dir->initialised && (result = datafile_test_holes(dir->data)) < 0)
        return error_set(error, result, "its file system cannot punch holes in files: %s",
                         strerror(-result));
    unlinkat(dir->folder, DRAFT_FILE, 0);
    dir->was_dirty = cache_dir_has(dir, DIRTY_FILE);
    if (!dir->was_dirty && mknodat(dir->folder, DIRTY_FILE, S_IFREG | 0600, 0) != 0)
        return fail(error, "write to it");
    /* Or a power cut could pass for a clean end. A disk that fails this may still be read. */
    fsync(dir->folder);
    return 0;
}

int cache_dir_open(struct cache_dir *dir, const char *path, struct error *error)
{
    *dir = (struct cache_dir){.folder = -1, .data = -1, .lock = -1};

    int result = make_folders(dir, path, error);
    if (result == 0)
        result = enter(dir, path, error);
    /* Once before the lock file is made in what may be somebody's folder, and again after. */
    if (result == 0)
        result = read_format(dir, error);
    if (result >= 0)
        result = take_lock(dir, error);
    if (result == 0)
        result = furnish(dir, error);
    if (result < 0)
        cache_dir_discard(dir, false);
    return result;
}

void cache_dir_announce_exit(const struct cache_dir *dir)
{
    set_lock(dir->lock, SERVING_BYTE, F_UNLCK);
}

void cache_dir_close(struct cache_dir *dir, bool clean)
{
    int descriptors[] = {dir->data, dir->folder, dir->lock};

    if (clean)
        unlinkat(dir->folder, DIRTY_FILE, 0);
    for (size_t i = 0; i < COUNT_OF(descriptors); i++)
        if (descriptors[i] >= 0)
            close(descriptors[i]);
    free(dir->path);
    free(dir->first_made);
    *dir = (struct cache_dir){.folder = -1, .data = -1, .lock = -1};
}

void cache_dir_discard(struct cache_dir *dir, bool clean)
{
    if (dir->initialised) {
        cache_dir_remove_index(dir);
        unlinkat(dir->folder, DATA_FOLDER, AT_REMOVEDIR);
        unlinkat(dir->folder, DIRTY_FILE, 0);
        unlinkat(dir->folder, FORMAT_FILE, 0);
        unlinkat(dir->folder, LOCK_FILE, 0);
        fchmod(dir->folder, dir->former_mode);
    }
    unmake_folders(dir);
    cache_dir_close(dir, clean);
}

void cache_dir_remove_index(const struct cache_dir *dir)
{
    unlinkat(dir->folder, CACHE_DIR_INDEX "-wal", 0);
    unlinkat(dir->folder, CACHE_DIR_INDEX "-shm", 0);
    unlinkat(dir->folder, CACHE_DIR_INDEX "-journal", 0);
    unlinkat(dir->folder, CACHE_DIR_INDEX, 0);
}

int cache_dir_read_file(const struct cache_dir *dir, const char *name, struct buffer *bytes)
{
    int file = openat(dir->folder, name, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    char piece[16384];
    ssize_t length = 0;

    if (file < 0)
        return errno == ENOENT ? 0 : -errno;
    while (bytes->length < LARGEST_FILE && (length = read(file, piece, sizeof(piece))) > 0)
        buffer_append(bytes, piece, (size_t)length);
    int result = length < 0 ? -errno : length > 0 ? -EFBIG : 0;
    close(file);
    return result;
}

int cache_dir_replace_file(const struct cache_dir *dir, const char *name,
                           const struct buffer *bytes)
{
    if (!bytes->length)
        return unlinkat(dir->folder, name, 0) == 0 || errno == ENOENT ? 0 : -errno;

    int file = openat(dir->folder, DRAFT_FILE, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    int result = file < 0 ? -errno : datafile_write(file, bytes->bytes, bytes->length, 0);

    if (result == 0 &&
        (fsync(file) != 0 || renameat(dir->folder, DRAFT_FILE, dir->folder, name) != 0 ||
         fsync(dir->folder) != 0))
        result = -errno;
    if (file >= 0)
        close(file);
    unlinkat(dir->folder, DRAFT_FILE, 0);
    return result;
}

int cache_dir_overwrite_file(const struct cache_dir *dir, const char *name,
                             const struct buffer *bytes)
{
    int file = openat(dir->folder, name, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    int result = file < 0 ? -errno : datafile_write(file, bytes->bytes, bytes->length, 0);

    if (file >= 0)
        close(file);
    return result;
}

int cache_dir_append_file(const struct cache_dir *dir, const char *name, const struct buffer *bytes)
{
    int file = openat(dir->folder, name, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    off_t end = file < 0 ? -1 : lseek(file, 0, SEEK_END);
    int result =
        end < 0 ? -errno : datafile_write(file, bytes->bytes, bytes->length, (uint64_t)end);

    if (result == 0 && (fdatasync(file) != 0 || (end == 0 && fsync(dir->folder) != 0)))
        result = -errno;
    if (result < 0 && end >= 0 && ftruncate(file, end) != 0)
        result = -errno;
    if (file >= 0)
        close(file);
    return result;
}

const char *cache_dir_sidecar_name(enum sidecar sidecar)
{
    static const char *const names[SIDECARS] = {"habits",   "private",          "broadcast",
                                                "stamps",   "tentative",        "usage",
                                                "manifest", "manifest-serials", "bucket"};

    return names[sidecar];
}

static uint64_t weight_of(const struct cache_dir *dir, const char *name)
{
    struct stat status;

    return fstatat(dir->folder, name, &status, 0) == 0 ? (uint64_t)status.st_blocks * 512 : 0;
}

void cache_dir_weigh(struct cache_dir *dir)
{
    dir->small_bytes = weight_of(dir, CACHE_DIR_PINS) + weight_of(dir, CACHE_DIR_PINNED_INDEX);
    for (enum sidecar sidecar = 0; sidecar < SIDECARS; sidecar++)
        dir->small_bytes += weight_of(dir, cache_dir_sidecar_name(sidecar));
}

uint64_t cache_dir_overhead(const struct cache_dir *dir)
{
    /* The folder itself, the format file, and room for the data folder's next growth. */
    enum { FIXED_UNITS = 6 };

    return FIXED_UNITS * dir->unit + dir->small_bytes + weight_of(dir, DATA_FOLDER) +
           weight_of(dir, CACHE_DIR_SCRAPS);
}
