#include "sim/trace/load.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/progress.h"
#include "base/text.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* 0 for a pipe, whose length is unknown. */
static double fraction_read(int descriptor)
{
    struct stat status;

    if (fstat(descriptor, &status) < 0 || !S_ISREG(status.st_mode) || status.st_size == 0)
        return 0;
    return (double)lseek(descriptor, 0, SEEK_CUR) / (double)status.st_size;
}

static int copy_requests(struct tape *tape, struct trace_reader *reader, int descriptor,
                         struct error *error)
{
    struct trace_request requests[TAPE_BATCH];
    struct progress progress;
    int64_t shown_ms = clock_wall_ms();
    int result = 0;

    progress_start(&progress);
    for (ssize_t count;
         result == 0 && (count = trace_reader_next(reader, requests, TAPE_BATCH, error)) != 0;) {
        result = count < 0 ? (int)count : tape_append(tape, requests, (size_t)count, error);
        if (clock_wall_ms() - shown_ms < PROGRESS_PERIOD_MS)
            continue;
        shown_ms = clock_wall_ms();
        progress_show(&progress, fraction_read(descriptor), "%" PRIu64 " requests read",
                      tape->requests);
    }
    progress_end(&progress);
    return result;
}

static void log_tally(const char *name, const struct trace_tally *tally)
{
    if (tally->filtered)
        log_warning("%s: left out %" PRIu64 " request%s other than a GET with status 200", name,
                    tally->filtered, text_plural(tally->filtered));
    if (tally->empty)
        log_warning("%s: left out %" PRIu64 " request%s of size 0", name, tally->empty,
                    text_plural(tally->empty));
    if (tally->skipped)
        log_warning("%s: skipped %" PRIu64 " malformed line%s; the first is %s", name,
                    tally->skipped, text_plural(tally->skipped), tally->first_skipped);
}

int tape_load(struct tape *tape, const char *path, const struct trace_options *options,
              struct error *error)
{
    bool piped = strcmp(path, "-") == 0;
    const char *name = piped ? "standard input" : path;
    int descriptor = piped ? STDIN_FILENO : open(path, O_RDONLY | O_CLOEXEC);
    struct trace_reader *reader = NULL;

    if (descriptor < 0)
        return error_set(error, -errno, "%s: %s", name, strerror(errno));

    int result = trace_reader_open(input_from_descriptor(descriptor), options, &reader, error);

    if (result == 0)
        result = copy_requests(tape, reader, descriptor, error);
    if (result == 0)
        log_tally(name, trace_reader_tally(reader));
    trace_reader_close(reader);
    if (!piped)
        close(descriptor);
    return result < 0 ? error_set(error, result, "%s: %s", name, error->text) : 0;
}
