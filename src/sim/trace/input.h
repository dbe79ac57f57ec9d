/* A window on a stream of bytes. Inputs stack: a decoder reads the window of the input below it. */
#pragma once

#include "base/error.h"

#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

enum { INPUT_WINDOW = 256 * 1024 };

struct input;

struct input_operations {
    /* Writes up to `room` bytes. Returns how many, 0 at the end, or a negative errno. */
    ssize_t (*produce)(struct input *input, char *out, size_t room, struct error *error);
    /* May be NULL. Releases what the state holds, but not the state. */
    void (*finish)(void *state);
};

struct input {
    const char *at, *end; /* the bytes not yet consumed; the consumer advances `at` */
    bool ended;           /* nothing follows `end` */
    const struct input_operations *operations;
    void *state;
    struct input *below;
    char window[];
};

/* The descriptor, or the bytes, stay the caller's and must outlive the input. */
struct input *input_from_descriptor(int descriptor);
struct input *input_from_memory(const void *bytes, size_t length);

/* Takes over `state`, which came from malloc(), and `below`, which may be NULL. */
struct input *input_create(const struct input_operations *operations, void *state,
                           struct input *below);

/* Destroys the whole stack. */
void input_destroy(struct input *input);

/* Keeps the unconsumed bytes, which move, and adds more until the window is all but full or the
 * stream has ended. */
int input_fill(struct input *input, struct error *error);

static inline size_t input_length(const struct input *input)
{
    return (size_t)(input->end - input->at);
}

/* Whether the unconsumed bytes have these `length` bytes at `offset`. */
bool input_has(const struct input *input, size_t offset, const char *bytes, size_t length);
