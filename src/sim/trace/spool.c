#include "sim/trace/spool.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#define TAIL_ROOM MIB

/* /tmp is the last choice because it is often in memory. */
static const char *folder(void)
{
    const char *chosen = getenv("TMPDIR");

    if (chosen && *chosen)
        return chosen;
    return access("/var/tmp", W_OK) == 0 ? "/var/tmp" : "/tmp";
}

static int open_file(struct spool *spool)
{
    char *path = text_format("%s/larderfs-trace-XXXXXX", folder());

    spool->file = mkostemp(path, O_CLOEXEC);
    spool->has_file = spool->file >= 0;

    int result = spool->has_file && unlink(path) == 0 ? 0 : -errno;

    free(path);
    return result;
}

static int write_tail(struct spool *spool)
{
    int result = spool->has_file ? 0 : open_file(spool);

    for (size_t done = 0; result == 0 && done < spool->tail_length;) {
        ssize_t written =
            TEMP_FAILURE_RETRY(write(spool->file, spool->tail + done, spool->tail_length - done));

        if (written < 0)
            return -errno;
        done += (size_t)written;
    }
    spool->file_length += spool->tail_length;
    spool->tail_length = 0;
    return result;
}

int spool_append(struct spool *spool, const void *bytes, size_t length, struct error *error)
{
    if (!spool->tail)
        spool->tail = memory_resize(NULL, TAIL_ROOM, 1);
    for (size_t done = 0; done < length;) {
        int result = spool->tail_length == TAIL_ROOM ? write_tail(spool) : 0;
        size_t part = MIN(length - done, TAIL_ROOM - spool->tail_length);

        if (result < 0)
            return error_set(error, result,
                             "cannot write a temporary file in %s: %s (set TMPDIR to a folder with "
                             "room for 4 bytes a request, or 12 with belady)",
                             folder(), strerror(-result));
        memcpy(spool->tail + spool->tail_length, (const char *)bytes + done, part);
        spool->tail_length += part;
        done += part;
    }
    return 0;
}

int spool_read(const struct spool *spool, uint64_t offset, void *out, size_t length,
               struct error *error)
{
    size_t filed = (size_t)MIN(length, excess(spool->file_length, offset)), done = 0;

    assert(offset + length <= spool->file_length + spool->tail_length);
    while (done < filed) {
        ssize_t got = TEMP_FAILURE_RETRY(
            pread(spool->file, (char *)out + done, filed - done, (off_t)(offset + done)));

        if (got <= 0)
            return error_set(error, -EIO, "cannot read a temporary file in %s: %s", folder(),
                             strerror(got < 0 ? errno : EIO));
        done += (size_t)got;
    }
    if (done < length)
        memcpy((char *)out + done, spool->tail + (offset + done - spool->file_length),
               length - done);
    return 0;
}

void spool_clear(struct spool *spool)
{
    if (spool->has_file)
        close(spool->file);
    free(spool->tail);
    *spool = (struct spool){0};
}
