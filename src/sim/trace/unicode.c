#include "base/memory.h"
#include "base/numbers.h"
#include "sim/trace/decoders.h"

#include <errno.h>
#include <iconv.h>
#include <string.h>

enum { LONGEST_CHARACTER = 4, SAMPLE_BYTES = 4096 };

struct encoding {
    const char *name, *mark;
    size_t unit;
};

/* UTF-32LE comes first, since its mark starts with that of UTF-16LE. */
enum { UTF_32LE, UTF_32BE, UTF_16LE, UTF_16BE };

static const struct encoding ENCODINGS[] = {
    [UTF_32LE] = {"UTF-32LE", "\xff\xfe\0\0", 4},
    [UTF_32BE] = {"UTF-32BE", "\0\0\xfe\xff", 4},
    [UTF_16LE] = {"UTF-16LE", "\xff\xfe", 2},
    [UTF_16BE] = {"UTF-16BE", "\xfe\xff", 2},
};

struct unicode {
    const struct encoding *encoding;
    iconv_t converter;
};

static const struct encoding *detect(const struct input *input)
{
    size_t units = MIN(input_length(input), SAMPLE_BYTES) / 2, little = 0, big = 0;

    for (size_t i = 0; i < COUNT_OF(ENCODINGS); i++)
        if (input_has(input, 0, ENCODINGS[i].mark, ENCODINGS[i].unit))
            return &ENCODINGS[i];
    /* Digits and separators make up much of any trace, and each has one zero byte. */
    for (const char *unit = input->at; unit < input->at + 2 * units; unit += 2) {
        little += unit[0] && !unit[1];
        big += !unit[0] && unit[1];
    }
    if (MAX(little, big) <= units / 4 || MIN(little, big) > MAX(little, big) / 4)
        return NULL;
    return &ENCODINGS[little > big ? UTF_16LE : UTF_16BE];
}

static bool is_open(iconv_t converter)
{
    return (intptr_t)converter != -1;
}

static ssize_t unicode_produce(struct input *input, char *out, size_t room, struct error *error)
{
    static const char replacement[] = {'\xef', '\xbf', '\xbd'};
    struct unicode *unicode = input->state;
    struct input *below = input->below;
    int result = input_length(below) >= LONGEST_CHARACTER ? 0 : input_fill(below, error);
    char *from = (char *)below->at, *to = out;
    size_t left = input_length(below);

    if (result < 0 || left == 0)
        return result;
    if (!is_open(unicode->converter))
        return error_set(error, -ENOTSUP, "this system cannot convert %s (save the file as UTF-8)",
                         unicode->encoding->name);
    iconv(unicode->converter, &from, &left, &to, &room);
    below->at = from;
    if (to > out)
        return to - out;
    below->at += MIN(left, unicode->encoding->unit);
    memcpy(out, replacement, sizeof(replacement));
    return sizeof(replacement);
}

static void unicode_finish(void *state)
{
    struct unicode *unicode = state;

    if (is_open(unicode->converter))
        iconv_close(unicode->converter);
}

struct input *unicode_decoder(struct input *below)
{
    static const struct input_operations operations = {unicode_produce, unicode_finish};
    const struct encoding *encoding = detect(below);

    if (!encoding)
        return NULL;

    struct unicode *unicode = memory_new(struct unicode);

    *unicode = (struct unicode){encoding, iconv_open("UTF-8", encoding->name)};
    return input_create(&operations, unicode, below);
}
