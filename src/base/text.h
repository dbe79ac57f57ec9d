/* Strings. Those returned are the caller's to free(). */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Room for the escaped form of any `length` bytes. */
#define TEXT_ESCAPED_SIZE(length) (4 * (length) + 1)

/* NULL gives NULL. */
char *text_copy(const char *text);

__attribute__((format(printf, 1, 2), returns_nonnull)) char *text_format(const char *format, ...);

bool text_starts_with(const char *text, const char *prefix);
bool text_ends_with(const char *text, const char *suffix);

/* Like strcmp(), but a slash sorts first, so that a folder is followed by all that is in it. */
int text_compare_paths(const char *a, const char *b);

/* The ending of a regular noun after `count`. Not to be freed. */
static inline const char *text_plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

/* All of `text`, escaped as by text_escape(). */
__attribute__((returns_nonnull)) char *text_escaped(const char *text);

/* Copies `text` as valid UTF-8 that cannot steer a terminal: control characters, direction
 * overrides and malformed bytes become \xNN. Cuts between characters if `size` is too small.
 * Returns `out`. */
char *text_escape(char *out, size_t size, const char *text);
