#include "sim/trace/tape.h"

#include "base/memory.h"
#include "base/numbers.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

/* A cache of ten times this, and one more object, still fit in 62 bits. */
#define MAX_UNIQUE_BYTES (UINT64_C(1) << 58)

int tape_append(struct tape *tape, const struct trace_request *requests, size_t count,
                struct error *error)
{
    uint32_t objects[TAPE_BATCH];

    assert(count <= TAPE_BATCH);
    numbering_assign(&tape->numbering, requests, count, objects);
    tape->sizes =
        memory_grow(tape->sizes, &tape->size_room, tape->numbering.count + 1, sizeof(uint64_t));
    /* Objects are new at random, so this has no branch, and writes one size past the last. */
    for (size_t i = 0; i < count; i++) {
        bool is_new = objects[i] == tape->objects;

        tape->sizes[tape->objects] = requests[i].size;
        tape->unique_bytes += is_new * requests[i].size;
        tape->objects += is_new;
    }
    tape->requests += count;
    if (tape->objects > TAPE_MAX_OBJECTS)
        return error_set(error, -E2BIG, "over %d objects (replay a part)", TAPE_MAX_OBJECTS);
    if (tape->unique_bytes > MAX_UNIQUE_BYTES)
        return error_set(error, -E2BIG, "the objects total over 256 PiB (are the sizes bytes?)");
    return spool_append(&tape->order, objects, count * sizeof(*objects), error);
}

static int find_future(struct tape *tape, struct error *error)
{
    uint64_t *upcoming = memory_resize(NULL, tape->objects, sizeof(*upcoming));
    uint32_t objects[TAPE_BATCH];
    uint64_t next[TAPE_BATCH];
    int result = 0;

    for (size_t i = 0; i < tape->objects; i++)
        upcoming[i] = TAPE_NEVER;
    for (uint64_t end = tape->requests; end > 0 && result == 0;) {
        size_t count = (size_t)MIN(end, TAPE_BATCH);

        result = tape_read(tape, end - count, count, objects, error);
        if (result < 0)
            break;
        for (size_t i = 0; i < count; i++) {
            uint32_t object = objects[count - 1 - i];

            next[i] = upcoming[object];
            upcoming[object] = --end;
        }
        result = spool_append(&tape->future, next, count * sizeof(*next), error);
    }
    free(upcoming);
    return result;
}

int tape_seal(struct tape *tape, bool with_future, struct error *error)
{
    numbering_clear(&tape->numbering);
    return with_future ? find_future(tape, error) : 0;
}

int tape_read(const struct tape *tape, uint64_t first, size_t count, uint32_t *objects,
              struct error *error)
{
    return spool_read(&tape->order, first * sizeof(*objects), objects, count * sizeof(*objects),
                      error);
}

int tape_read_future(const struct tape *tape, uint64_t first, size_t count, uint64_t *next,
                     struct error *error)
{
    int result = spool_read(&tape->future, (tape->requests - first - count) * sizeof(*next), next,
                            count * sizeof(*next), error);

    for (size_t i = 0; result == 0 && i < count / 2; i++) {
        uint64_t swapped = next[i];

        next[i] = next[count - 1 - i];
        next[count - 1 - i] = swapped;
    }
    return result;
}

void tape_clear(struct tape *tape)
{
    numbering_clear(&tape->numbering);
    spool_clear(&tape->order);
    spool_clear(&tape->future);
    free(tape->sizes);
    *tape = (struct tape){0};
}
