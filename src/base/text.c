#include "base/text.h"

#include "base/memory.h"

#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

char *text_copy(const char *text)
{
    return text ? memory_require(strdup(text)) : NULL;
}

char *text_format(const char *format, ...)
{
    char *text = NULL;
    va_list arguments;

    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return memory_require(length < 0 ? NULL : text);
}

bool text_starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

bool text_ends_with(const char *text, const char *suffix)
{
    size_t length = strlen(text), tail = strlen(suffix);

    return length >= tail && strcmp(text + length - tail, suffix) == 0;
}

static bool is_harmless(uint32_t code)
{
    bool control = code < 0x20 || (code >= 0x7f && code < 0xa0);
    bool layout = (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);
    bool surrogate = code >= 0xd800 && code <= 0xdfff;

    return !control && !layout && !surrogate && code <= 0x10ffff;
}

/* The length of the harmless, well-formed character at `bytes`, or 0. */
static size_t harmless_length(const unsigned char *bytes)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};

    if (bytes[0] < 0x80)
        return is_harmless(bytes[0]) ? 1 : 0;
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
        return 0;
    size_t length = bytes[0] >= 0xf0 ? 4 : bytes[0] >= 0xe0 ? 3 : 2;
    uint32_t code = bytes[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (bytes[i] & 0x3fU);
    }
    return code >= smallest[length] && is_harmless(code) ? length : 0;
}

char *text_escape(char *out, size_t size, const char *text)
{
    const unsigned char *bytes = (const unsigned char *)text;
    size_t used = 0;

    while (*bytes) {
        size_t length = harmless_length(bytes);
        size_t width = length ? length : 4;

        if (used + width >= size)
            break;
        if (length)
            memcpy(out + used, bytes, length);
        else
            snprintf(out + used, width + 1, "\\x%02x", *bytes);
        used += width;
        bytes += length ? length : 1;
    }
    out[used] = '\0';
    return out;
}

char *text_escaped(const char *text)
{
    size_t size = TEXT_ESCAPED_SIZE(strlen(text));

    return text_escape(memory_zeroed(size, 1), size, text);
}

int text_compare_paths(const char *a, const char *b)
{
    for (; *a && *a == *b; a++)
        b++;
    return (*a == '/' ? 1 : 2 * (unsigned char)*a) - (*b == '/' ? 1 : 2 * (unsigned char)*b);
}
