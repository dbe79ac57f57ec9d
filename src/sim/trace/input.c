#include "sim/trace/input.h"

#include "base/memory.h"
#include "base/numbers.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

/* A decoder always has room for a whole character. */
enum { LEAST_ROOM = 8 };

struct memory_source {
    const char *bytes;
    size_t length;
};

struct input *input_create(const struct input_operations *operations, void *state,
                           struct input *below)
{
    struct input *input = memory_resize(NULL, 1, sizeof(*input) + INPUT_WINDOW);

    *input = (struct input){input->window, input->window, false, operations, state, below};
    return input;
}

void input_destroy(struct input *input)
{
    for (struct input *below; input; input = below) {
        below = input->below;
        if (input->operations->finish)
            input->operations->finish(input->state);
        free(input->state);
        free(input);
    }
}

int input_fill(struct input *input, struct error *error)
{
    size_t length = input_length(input);

    input->at = memmove(input->window, input->at, length);
    input->end = input->at + length;
    while (!input->ended && INPUT_WINDOW - length >= LEAST_ROOM) {
        ssize_t added =
            input->operations->produce(input, input->window + length, INPUT_WINDOW - length, error);

        if (added < 0)
            return (int)added;
        input->ended = added == 0;
        length += (size_t)added;
        input->end += added;
    }
    return 0;
}

bool input_has(const struct input *input, size_t offset, const char *bytes, size_t length)
{
    return input_length(input) >= offset + length && memcmp(input->at + offset, bytes, length) == 0;
}

static ssize_t read_descriptor(struct input *input, char *out, size_t room, struct error *error)
{
    ssize_t length = TEMP_FAILURE_RETRY(read(*(int *)input->state, out, room));

    return length < 0 ? error_set(error, -errno, "%s", strerror(errno)) : length;
}

struct input *input_from_descriptor(int descriptor)
{
    static const struct input_operations operations = {.produce = read_descriptor};
    int *state = memory_new(int);

    *state = descriptor;
    return input_create(&operations, state, NULL);
}

static ssize_t read_memory(struct input *input, char *out, size_t room, struct error *error)
{
    struct memory_source *source = input->state;
    size_t length = MIN(room, source->length);

    (void)error;
    if (length > 0) {
        memcpy(out, source->bytes, length);
        source->bytes += length;
        source->length -= length;
    }
    return (ssize_t)length;
}

struct input *input_from_memory(const void *bytes, size_t length)
{
    static const struct input_operations operations = {.produce = read_memory};
    struct memory_source *source = memory_new(struct memory_source);

    *source = (struct memory_source){bytes, length};
    return input_create(&operations, source, NULL);
}
