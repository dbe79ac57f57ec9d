/* The words, sizes and times inside a page, whatever the locale. */
#pragma once

#include "origin/listing/listing.h"

static inline bool scan_is_digit(char c)
{
    return c >= '0' && c <= '9';
}

static inline bool scan_is_letter(char c)
{
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z');
}

static inline bool scan_is_space(char c)
{
    return c == ' ' || c == '\t' || c == '\n' || c == '\r';
}

/* The first byte that is not white space, or `end`. */
const char *scan_skip_space(const char *at, const char *end);

/* Whether the span starts with `prefix`, in any case. */
bool scan_starts_with(const char *at, const char *end, const char *prefix);

/* The first `word` in the span, in any case, or NULL. */
const char *scan_find(const char *bytes, size_t length, const char *word);

/* The value of a string that is one whole number, white space aside; for any other string, or
 * NULL, LISTING_UNKNOWN_SIZE. */
int64_t scan_size(const char *text);

/* Reads a time laid out as `pattern` into the entry's mtime and step, as UTC. In the pattern, Y is
 * four digits, M, D, h, m and s are two, b is a month's three letters, and the rest is literal.
 * Returns what follows the time, or NULL with the entry unchanged. */
const char *scan_time(const char *text, const char *pattern, struct listing_entry *entry);

/* Likewise for an RFC 3339 or HTTP date with its zone. `text` may be NULL. */
void scan_timestamp(const char *text, struct listing_entry *entry);
