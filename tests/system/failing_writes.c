/* A library for LD_PRELOAD that fails the calls which change one folder. See harness/faults.py.
 *
 *   FAIL_FOLDER   the folder, as its real path
 *   FAIL_IN_DATA  1 to count the calls on files in its data/, 0 to count the others
 *   FAIL_CALL     if set, the one kind of call that is counted and fails, such as "syncfs"
 *   FAIL_AT       which of those fails, from 1
 *   FAIL_ONWARD   1 if every later call does too, counted or not
 *   FAIL_ERRNO    how; with ENOSPC, a write first comes up short, as on a disk that fills
 *   FAIL_REPORT   a file that gains a line for each fault: the call and the path */

/* These would rename the functions that are defined here. */
#undef _FILE_OFFSET_BITS
#undef _FORTIFY_SOURCE

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(function) ((__typeof__(&(function)))dlsym(RTLD_NEXT, #function))

static atomic_long calls, faults;
static _Thread_local bool came_up_short;

static long setting(const char *name)
{
    const char *text = getenv(name);

    return text ? strtol(text, NULL, 10) : 0;
}

/* The path of `name` in the folder `descriptor`, or of the descriptor itself if `name` is "". */
static void locate(int descriptor, const char *name, char path[static PATH_MAX])
{
    char link[32];
    ssize_t length = 0;

    snprintf(link, sizeof(link), "/proc/self/fd/%d", descriptor);
    if (*name != '/' && (length = readlink(link, path, PATH_MAX - 1)) < 0)
        length = 0;
    snprintf(path + length, (size_t)(PATH_MAX - length), "%s%s", length && *name ? "/" : "", name);
}

static void report(const char *call, const char *path)
{
    const char *name = getenv("FAIL_REPORT");
    FILE *file = name ? fopen(name, "ae") : NULL;

    if (!file)
        abort();
    fprintf(file, "%s %s\n", call, path);
    fclose(file);
}

/* Counts the call, and sets errno if it is to fail. */
static bool fails(const char *call, int descriptor, const char *name)
{
    const char *folder = getenv("FAIL_FOLDER"), *only = getenv("FAIL_CALL");
    char path[PATH_MAX];

    locate(descriptor, name, path);
    if (!folder || strncmp(path, folder, strlen(folder)) != 0 || (only && strcmp(only, call) != 0))
        return false;

    const char *inside = path + strlen(folder);
    bool in_data = strncmp(inside, "/data/", strlen("/data/")) == 0;
    bool chosen = in_data == setting("FAIL_IN_DATA") && ++calls == setting("FAIL_AT");

    if (!chosen && !(faults && setting("FAIL_ONWARD")))
        return false;
    faults++;
    report(call, inside);
    errno = (int)setting("FAIL_ERRNO");
    return true;
}

static ssize_t write_at(int file, const void *bytes, size_t length, off64_t offset)
{
    if (came_up_short) {
        came_up_short = false;
        errno = ENOSPC;
        return -1;
    }
    if (fails("write", file, "")) {
        if (errno != ENOSPC || length < 2 || faults > 1)
            return -1;
        came_up_short = true;
        length /= 2;
    }
    return REAL(pwrite64)(file, bytes, length, offset);
}

static int open_in(int folder, const char *name, int flags, va_list rest)
{
    bool has_mode = (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE;
    mode_t mode = has_mode ? va_arg(rest, mode_t) : 0;

    if ((flags & O_CREAT) && faccessat(folder, name, F_OK, 0) != 0 && fails("create", folder, name))
        return -1;
    /* ThreadSanitizer follows the order that /dev/fuse imposes only if it has seen open(). */
    return folder == AT_FDCWD ? REAL(open64)(name, flags, mode)
                              : REAL(openat64)(folder, name, flags, mode);
}

/* The C library's own parameter names are reserved ones. */
/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */

#define OPENER(function, folder, ...)                                                              \
    int function(__VA_ARGS__, int flags, ...)                                                      \
    {                                                                                              \
        va_list rest;                                                                              \
        va_start(rest, flags);                                                                     \
        int file = open_in(folder, name, flags, rest);                                             \
        va_end(rest);                                                                              \
        return file;                                                                               \
    }

OPENER(open, AT_FDCWD, const char *name)
OPENER(open64, AT_FDCWD, const char *name)
OPENER(openat, folder, int folder, const char *name)
OPENER(openat64, folder, int folder, const char *name)

ssize_t pwrite(int file, const void *bytes, size_t length, off_t offset)
{
    return write_at(file, bytes, length, offset);
}

ssize_t pwrite64(int file, const void *bytes, size_t length, off64_t offset)
{
    return write_at(file, bytes, length, offset);
}

/* A short write, so that each block can be made to fail. */
ssize_t pwritev(int file, const struct iovec *pieces, int count, off_t offset)
{
    return pwritev64(file, pieces, count, offset);
}

ssize_t pwritev64(int file, const struct iovec *pieces, int count, off64_t offset)
{
    return count > 0 ? write_at(file, pieces->iov_base, pieces->iov_len, offset) : 0;
}

int ftruncate(int file, off_t length)
{
    return ftruncate64(file, length);
}

int ftruncate64(int file, off64_t length)
{
    return fails("truncate", file, "") ? -1 : REAL(ftruncate64)(file, length);
}

int fallocate(int file, int mode, off_t offset, off_t length)
{
    return fallocate64(file, mode, offset, length);
}

int fallocate64(int file, int mode, off64_t offset, off64_t length)
{
    return fails("punch", file, "") ? -1 : REAL(fallocate64)(file, mode, offset, length);
}

int fsync(int file)
{
    return fails("sync", file, "") ? -1 : 0;
}

int syncfs(int file)
{
    return fails("syncfs", file, "") ? -1 : 0;
}

/* Only a power cut could tell that a sync was left out, and the sweep is much quicker for it. */
int fdatasync(int file)
{
    return fsync(file);
}

int unlink(const char *name)
{
    return unlinkat(AT_FDCWD, name, 0);
}

int unlinkat(int folder, const char *name, int flags)
{
    return fails("delete", folder, name) ? -1 : REAL(unlinkat)(folder, name, flags);
}

int mkdir(const char *name, mode_t mode)
{
    return mkdirat(AT_FDCWD, name, mode);
}

int mkdirat(int folder, const char *name, mode_t mode)
{
    return faccessat(folder, name, F_OK, 0) != 0 && fails("create", folder, name)
               ? -1
               : REAL(mkdirat)(folder, name, mode);
}

int mknodat(int folder, const char *name, mode_t mode, dev_t device)
{
    return fails("create", folder, name) ? -1 : REAL(mknodat)(folder, name, mode, device);
}

/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */

/* AddressSanitizer otherwise insists on being the first library. */
/* NOLINTBEGIN(clang-diagnostic-reserved-identifier) */
const char *__asan_default_options(void);

const char *__asan_default_options(void)
{
    return "verify_asan_link_order=0";
}
/* NOLINTEND(clang-diagnostic-reserved-identifier) */
