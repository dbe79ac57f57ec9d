/* A growing run of bytes, always followed by a NUL. A zeroed struct is an empty buffer. */
#pragma once

#include <stddef.h>

struct buffer {
    char *bytes; /* NULL until the first append; the owner frees it */
    size_t length, capacity;
};

void buffer_append(struct buffer *buffer, const void *bytes, size_t length);

/* Frees the bytes and leaves the buffer empty. */
void buffer_clear(struct buffer *buffer);
