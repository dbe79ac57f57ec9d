/* A run of text that is not ended by NUL, and ways to take it apart. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

struct span {
    const char *at, *end;
};

static inline size_t span_length(struct span span)
{
    return (size_t)(span.end - span.at);
}

static inline bool span_is_empty(struct span span)
{
    return span.at == span.end;
}

static inline bool span_starts_with(struct span span, const char *text)
{
    return span_length(span) >= strlen(text) && memcmp(span.at, text, strlen(text)) == 0;
}

static inline bool span_equals(struct span span, const char *text)
{
    return span_length(span) == strlen(text) && span_starts_with(span, text);
}

/* The first such byte, or the end. */
static inline const char *span_find(struct span span, char byte)
{
    const char *found = memchr(span.at, byte, span_length(span));

    return found ? found : span.end;
}

/* Drops `text` from the front, if it is there. */
static inline bool span_skip(struct span *span, const char *text)
{
    bool found = span_starts_with(*span, text);

    span->at += found ? strlen(text) : 0;
    return found;
}

static inline bool byte_is_digit(char byte)
{
    return byte >= '0' && byte <= '9';
}

static inline bool byte_is_blank(char byte)
{
    return byte == ' ' || byte == '\t';
}

static inline struct span span_trim(struct span span)
{
    while (span.at < span.end && byte_is_blank(*span.at))
        span.at++;
    while (span.at < span.end && byte_is_blank(span.end[-1]))
        span.end--;
    return span;
}

/* Takes the next run between blanks, which is empty if there is none. */
static inline struct span span_take_word(struct span *rest)
{
    struct span word = span_trim(*rest);

    word.end = span_find(word, ' ');
    word.end = span_find(word, '\t');
    rest->at = word.end;
    return word;
}

/* Whether the span is 1 to 19 digits and nothing else. */
static inline bool span_to_number(struct span span, uint64_t *number)
{
    uint64_t value = 0;

    if (span_is_empty(span) || span_length(span) > 19)
        return false;
    for (; span.at < span.end; span.at++) {
        if (!byte_is_digit(*span.at))
            return false;
        value = value * 10 + (uint64_t)(*span.at - '0');
    }
    *number = value;
    return true;
}
