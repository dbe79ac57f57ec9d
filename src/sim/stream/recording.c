#include "sim/stream/recording.h"

#include "base/memory.h"
#include "base/units.h"
#include "sim/trace/decoders.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

enum { LONGEST_LINE = 64 };

/* `text` has `length` bytes, any of which may be NUL. */
static int take_line(struct recording *recording, const char *text, size_t length,
                     struct error *error)
{
    char line[LONGEST_LINE + 1] = "";
    uint64_t moment = 0;

    if (length > LONGEST_LINE)
        return error_set(error, -EINVAL, "over %d bytes", LONGEST_LINE);
    while (length && (text[length - 1] == '\r' || text[length - 1] == ' '))
        length--;
    if (!length)
        return 0;
    memcpy(line, text, length);
    if (strlen(line) != length || units_parse_count(line, 0, RECORDING_MAX_MS, &moment, error) < 0)
        return error_set(error, -EINVAL, "expected milliseconds, from 0 to %d", RECORDING_MAX_MS);
    if (recording->count && moment < recording->moments[recording->count - 1])
        return error_set(error, -EINVAL, "the time goes backwards");
    recording->moments = memory_grow(recording->moments, &recording->capacity, recording->count + 1,
                                     sizeof(*recording->moments));
    recording->moments[recording->count++] = (uint32_t)moment;
    return 0;
}

static int read_lines(struct recording *recording, struct input *input, struct error *error)
{
    for (size_t number = 1;; number++) {
        int result = input_length(input) <= LONGEST_LINE ? input_fill(input, error) : 0;

        if (result < 0)
            return result;
        if (!input_length(input))
            return recording->count ? 0 : error_set(error, -EINVAL, "no packets");
        if (number > RECORDING_MAX_LINES)
            return error_set(error, -EFBIG, "over %d lines", RECORDING_MAX_LINES);
        const char *newline = memchr(input->at, '\n', input_length(input));
        size_t length = newline ? (size_t)(newline - input->at) : input_length(input);

        if (take_line(recording, input->at, length, error) < 0)
            return error_set(error, -EINVAL, "line %zu: %s", number, error->text);
        input->at += length + (newline != NULL);
    }
}

int recording_load(struct recording *recording, const char *path, struct error *error)
{
    int file = open(path, O_RDONLY | O_CLOEXEC);

    *recording = (struct recording){0};
    if (file < 0)
        return error_set(error, -errno, "%s: %s", path, strerror(errno));
    struct input *input = input_from_descriptor(file);
    int result = input_fill(input, error);
    struct input *unpacked = result == 0 ? gzip_decoder(input) : NULL;

    input = unpacked ? unpacked : input;
    if (result == 0)
        result = read_lines(recording, input, error);
    input_destroy(input);
    close(file);
    if (result < 0)
        recording_clear(recording);
    return result < 0 ? error_set(error, result, "%s: %s", path, error->text) : 0;
}

void recording_clear(struct recording *recording)
{
    free(recording->moments);
    *recording = (struct recording){0};
}
