/* Allocation that does not fail.
 *
 * Every input is bounded before memory is sized from it, and the store survives a crash at any
 * point, so running out of memory ends the process with a message. Release with free(). */
#pragma once

#include <stddef.h>
#include <stdlib.h>

#define MEMORY_RESULT __attribute__((returns_nonnull, warn_unused_result))

/* One zeroed `type`. */
#define memory_new(type) ((type *)memory_zeroed(1, sizeof(type)))

MEMORY_RESULT void *memory_zeroed(size_t count, size_t size);

/* As reallocarray(); `memory` may be NULL, and new bytes are not initialised. */
MEMORY_RESULT void *memory_resize(void *memory, size_t count, size_t size);

/* Makes `array` hold at least `count` items, doubling `*capacity` as needed. */
MEMORY_RESULT void *memory_grow(void *array, size_t *capacity, size_t count, size_t size);

/* Passes on a library's allocation, ending the process if it is NULL. */
MEMORY_RESULT void *memory_require(void *allocated);
