#include "store/recorder.h"

#include "base/buffer.h"
#include "base/clock.h"
#include "base/list.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

/* A disk that falls this far behind ends the record, which is better than a gap in it. */
#define MOST_PENDING (16 * MIB)

static const char HEADER[] = "time,id,size\n";

struct recorder {
    uv_loop_t *loop;
    uv_work_t work;
    const char *path;
    int file;
    struct buffer pending, writing;
    int write_failure; /* the pool thread's, while `busy` */
    bool made, needs_header, busy, stopped, closed;
};

static void destroy(struct recorder *recorder)
{
    close(recorder->file);
    buffer_clear(&recorder->pending);
    free(recorder);
}

static void stop(struct recorder *recorder, const char *cause)
{
    log_warning("%s: %s; no longer recording", recorder->path, cause);
    recorder->stopped = true;
}

static void write_lines(uv_work_t *work)
{
    struct recorder *recorder = container_of(work, struct recorder, work);

    for (size_t done = 0; done < recorder->writing.length && !recorder->write_failure;) {
        ssize_t length =
            write(recorder->file, recorder->writing.bytes + done, recorder->writing.length - done);

        if (length < 0 && errno != EINTR)
            recorder->write_failure = errno;
        done += (size_t)MAX(length, 0);
    }
}

static void on_written(uv_work_t *work, int status);

static void flush(struct recorder *recorder)
{
    if (recorder->busy || !recorder->pending.length)
        return;
    recorder->busy = true;
    recorder->writing = recorder->pending;
    recorder->pending = (struct buffer){0};
    uv_queue_work(recorder->loop, &recorder->work, write_lines, on_written);
}

static void on_written(uv_work_t *work, int status)
{
    struct recorder *recorder = container_of(work, struct recorder, work);

    (void)status;
    recorder->busy = false;
    buffer_clear(&recorder->writing);
    if (recorder->write_failure)
        stop(recorder, strerror(recorder->write_failure));
    else
        flush(recorder);
    if (recorder->closed && !recorder->busy)
        destroy(recorder);
}

void recorder_note(struct recorder *recorder, const char *name, uint64_t version, uint64_t size)
{
    if (!recorder->stopped && recorder->pending.length > MOST_PENDING)
        stop(recorder, "the disk cannot keep up");
    if (recorder->stopped)
        return;
    int64_t now_ms = clock_wall_ms();
    char *line = text_format("%s%" PRId64 ".%03d,/%s@%" PRIx64 ",%" PRIu64 "\n",
                             recorder->needs_header ? HEADER : "", now_ms / 1000,
                             (int)(now_ms % 1000), name, version, size);

    recorder->needs_header = false;
    buffer_append(&recorder->pending, line, strlen(line));
    free(line);
    flush(recorder);
}

int recorder_open(uv_loop_t *loop, const char *path, struct recorder **opened, struct error *error)
{
    bool existed = access(path, F_OK) == 0;
    int file = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);

    if (file < 0)
        return error_set(error, -errno, "trace=%s: %s", path, strerror(errno));
    *opened = memory_new(struct recorder);
    **opened = (struct recorder){.loop = loop,
                                 .path = path,
                                 .file = file,
                                 .made = !existed,
                                 .needs_header = lseek(file, 0, SEEK_END) <= 0};
    return 0;
}

void recorder_close(struct recorder *recorder, bool discard)
{
    if (discard && recorder->made)
        unlink(recorder->path);
    recorder->closed = true;
    if (!recorder->busy)
        destroy(recorder);
}
