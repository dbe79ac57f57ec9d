/* Numbers and strings as bytes, most significant first, for networks and small files.
 *
 * Taking never fails on the spot: past the end it yields zeros and marks the cursor broken, so a
 * reader checks once, when it has finished. */
#pragma once

#include "base/buffer.h"

#include <stdbool.h>
#include <stdint.h>

struct wire {
    const uint8_t *at, *end;
    bool broken;
};

/* `width` is 1 to 8 bytes. */
void wire_store(uint8_t *out, uint64_t value, size_t width);
void wire_put(struct buffer *out, uint64_t value, size_t width);
void wire_put_real(struct buffer *out, double value);

/* With a length of two bytes in front, so it must be shorter than 64 KiB. */
void wire_put_text(struct buffer *out, const char *text);

struct wire wire_open(const void *bytes, size_t length);
size_t wire_left(const struct wire *wire);

/* Whether everything was there, and nothing more. */
bool wire_is_spent(const struct wire *wire);

uint64_t wire_take(struct wire *wire, size_t width);

/* From 0 to infinity; anything else breaks the cursor. */
double wire_take_real(struct wire *wire);

/* Points into the input. NULL if it is too short. */
const uint8_t *wire_take_bytes(struct wire *wire, size_t length);

/* Copies a text into `size` bytes. One that is too long or has a NUL breaks the cursor. */
void wire_take_text(struct wire *wire, char *out, size_t size);

/* A number as its difference from a likely value, in as few bytes as that needs, seven bits to each
 * and the least significant first. */
void wire_put_near(struct buffer *out, int64_t value, int64_t likely);
int64_t wire_take_near(struct wire *wire, int64_t likely);
