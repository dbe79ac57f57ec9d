#include "store/datafile.h"

#include "base/block.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Objects are numbered from 1. */
enum { SCRATCH_ID = 0 };

struct name {
    char text[17];
};

static struct name name_of(uint64_t id)
{
    struct name name;

    snprintf(name.text, sizeof(name.text), "%" PRIx64, id);
    return name;
}

static int open_with(int folder, uint64_t id, int flags)
{
    struct name name = name_of(id);
    int file = openat(folder, name.text, O_RDWR | O_CLOEXEC | O_NOFOLLOW | O_NOATIME | flags, 0600);

    return file < 0 ? -errno : file;
}

int datafile_create(int folder, uint64_t id, uint64_t size)
{
    int file = open_with(folder, id, O_CREAT | O_TRUNC);

    /* Some file systems allocate ahead of writes that extend a file. */
    if (file >= 0 && size > BLOCK_BYTES && ftruncate(file, (off_t)size) != 0) {
        int result = -errno;

        close(file);
        return result;
    }
    return file;
}

int datafile_open(int folder, uint64_t id)
{
    return open_with(folder, id, 0);
}

bool datafile_is_missing(int folder, uint64_t id)
{
    struct name name = name_of(id);

    return faccessat(folder, name.text, F_OK, 0) != 0 && errno == ENOENT;
}

int datafile_remove(int folder, uint64_t id)
{
    struct name name = name_of(id);

    return unlinkat(folder, name.text, 0) == 0 || errno == ENOENT ? 0 : -errno;
}

bool datafile_id(const char *name, uint64_t *id)
{
    *id = strtoull(name, NULL, 16);
    struct name proper = name_of(*id);

    return strcmp(proper.text, name) == 0;
}

int datafile_read(int file, void *bytes, size_t length, uint64_t offset)
{
    for (size_t done = 0; done < length;) {
        ssize_t moved = pread(file, (char *)bytes + done, length - done, (off_t)(offset + done));

        if (moved == 0)
            return -ENODATA;
        if (moved < 0 && errno != EINTR)
            return -errno;
        done += (size_t)MAX(moved, 0);
    }
    return 0;
}

int datafile_write_pieces(int file, struct iovec *pieces, size_t count, uint64_t offset)
{
    while (count > 0) {
        ssize_t moved = pwritev(file, pieces, (int)count, (off_t)offset);
        size_t left = (size_t)MAX(moved, 0);

        if (moved == 0)
            return -ENOSPC;
        if (moved < 0 && errno != EINTR)
            return -errno;
        offset += left;
        for (; count > 0 && left >= pieces->iov_len; pieces++, count--)
            left -= pieces->iov_len;
        if (count > 0)
            *pieces = (struct iovec){(char *)pieces->iov_base + left, pieces->iov_len - left};
    }
    return 0;
}

int datafile_write(int file, const void *bytes, size_t length, uint64_t offset)
{
    return datafile_write_pieces(file, &(struct iovec){(void *)bytes, length}, length > 0, offset);
}

int datafile_allocate(int file, uint64_t block, size_t length)
{
    return fallocate(file, FALLOC_FL_KEEP_SIZE, (off_t)(block * BLOCK_BYTES), (off_t)length) == 0
               ? 0
               : -errno;
}

int datafile_punch(int file, uint64_t first, uint64_t count)
{
    int mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;

    return fallocate(file, mode, (off_t)(first * BLOCK_BYTES), (off_t)(count * BLOCK_BYTES)) == 0
               ? 0
               : -errno;
}

/* The kernel grants a write lease only to a file's sole user. An open that meets the lease sends a
 * signal, so one is chosen that is ignored by default. */
int datafile_test_alone(int file)
{
    if (fcntl(file, F_SETSIG, SIGURG) != 0 || fcntl(file, F_SETLEASE, F_WRLCK) != 0)
        return -errno;
    fcntl(file, F_SETLEASE, F_UNLCK);
    return 0;
}

int datafile_test_holes(int folder)
{
    int file = datafile_create(folder, SCRATCH_ID, 2 * BLOCK_BYTES);
    int result = file < 0 ? 0 : datafile_punch(file, 0, 1);

    if (file >= 0)
        close(file);
    datafile_remove(folder, SCRATCH_ID);
    return result == -EOPNOTSUPP ? result : 0;
}
