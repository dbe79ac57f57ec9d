#include "origin/listing/page_text.h"

#include "base/numbers.h"
#include "origin/listing/charset.h"
#include "origin/listing/scan.h"

#include <errno.h>
#include <iconv.h>
#include <string.h>

/* Byte b travels as U+10FE00 + b, which in UTF-8 is F4 8F, then B8 to BB, then a trail byte. */
enum { DISGUISE_LENGTH = 4, MARK_WINDOW = 64 * 1024, SNIFF_WINDOW = 1024 };

static bool is_disguise(const char *bytes, size_t length)
{
    return length >= DISGUISE_LENGTH && memcmp(bytes, "\xf4\x8f", 2) == 0 &&
           ((uint8_t)bytes[2] & 0xfc) == 0xb8;
}

static void append_disguised(struct buffer *out, char byte)
{
    uint8_t value = (uint8_t)byte;
    const uint8_t disguise[] = {0xf4, 0x8f, (uint8_t)(0xb8 | value >> 6),
                                (uint8_t)(0x80 | (value & 0x3f))};

    buffer_append(out, disguise, sizeof(disguise));
}

/* The length of the multi-byte character at `bytes`, or 0 if it may not pass as it is. */
static size_t wide_length(const char *bytes, size_t available)
{
    static const uint32_t lowest[] = {0, 0, 0x80, 0x800, 0x10000};
    uint8_t lead = (uint8_t)bytes[0];
    size_t length = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
    uint32_t code = lead & (0x7fU >> length);

    if (lead < 0xc2 || lead > 0xf4 || length > available || is_disguise(bytes, available))
        return 0;
    for (size_t i = 1; i < length; i++) {
        if (((uint8_t)bytes[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | ((uint8_t)bytes[i] & 0x3fU);
    }
    if (code < lowest[length] || code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff))
        return 0;
    return code == 0xfffe || code == 0xffff ? 0 : length;
}

/* How many bytes at the start need no disguise. */
static size_t clean_length(const char *bytes, size_t length)
{
    size_t at = 0;

    while (at < length) {
        uint8_t byte = (uint8_t)bytes[at];
        size_t step = byte >= 0x80 ? wide_length(bytes + at, length - at)
                                   : byte >= ' ' || byte == '\n' || byte == '\r' || byte == '\t';

        if (!step)
            break;
        at += step;
    }
    return at;
}

static void append_utf8(struct buffer *out, const char *bytes, size_t length)
{
    for (size_t at = 0; at < length && out->length <= LISTING_MAX_BYTES;) {
        size_t clean = clean_length(bytes + at, length - at);

        buffer_append(out, bytes + at, clean);
        at += clean;
        if (at < length)
            append_disguised(out, bytes[at++]);
    }
}

/* Returns false, having appended nothing, if iconv does not know the charset. */
static bool append_converted(struct buffer *out, const struct charset *charset, const char *bytes,
                             size_t length)
{
    iconv_t converter = iconv_open("UTF-8", charset->name);
    char *in = (char *)bytes;

    if ((intptr_t)converter == -1)
        return false;
    while (length && out->length <= LISTING_MAX_BYTES) {
        char chunk[64 * 1024];
        char *end = chunk;
        size_t room = sizeof(chunk);
        bool stuck = iconv(converter, &in, &length, &end, &room) == (size_t)-1 && errno != E2BIG;

        append_utf8(out, chunk, (size_t)(end - chunk));
        for (size_t i = 0; stuck && length && i < charset->unit; i++, length--)
            append_disguised(out, *in++);
    }
    iconv_close(converter);
    return true;
}

static int adopt(struct page_text *text, struct buffer *copy, struct error *error)
{
    buffer_append(copy, "", 0);
    buffer_clear(&text->copy);
    *text = (struct page_text){copy->bytes, copy->length, *copy};
    if (text->length > LISTING_MAX_BYTES)
        return error_set(error, -EFBIG, "the listing is over %zu MiB once decoded",
                         (size_t)(LISTING_MAX_BYTES / MIB));
    return 0;
}

int page_text_decode(struct page_text *text, const struct listing_page *page, struct error *error)
{
    struct buffer copy = {0};

    *text = (struct page_text){.bytes = ""};
    if (!page->length)
        return 0;

    struct charset charset = charset_detect(page);

    text->bytes = page->body + charset.bom_length;
    text->length = page->length - charset.bom_length;
    if (charset.name[0] && append_converted(&copy, &charset, text->bytes, text->length))
        return adopt(text, &copy, error);
    if (clean_length(text->bytes, text->length) == text->length)
        return 0;
    append_utf8(&copy, text->bytes, text->length);
    return adopt(text, &copy, error);
}

void page_text_skip_prologue(struct page_text *text)
{
    const char *end = text->bytes + text->length, *start = scan_skip_space(text->bytes, end);
    const char *close =
        scan_starts_with(start, end, "<?xml ") ? memchr(start, '>', (size_t)(end - start)) : NULL;

    text->bytes = close ? scan_skip_space(close + 1, end) : start;
    text->length = (size_t)(end - text->bytes);
}

int page_text_protect_returns(struct page_text *text, struct error *error)
{
    /* Outside the root, a disguised return would no longer be white space. */
    while (text->length && scan_is_space(text->bytes[text->length - 1]))
        text->length--;
    struct buffer copy = {0};

    for (size_t at = 0; at < text->length && copy.length <= LISTING_MAX_BYTES;) {
        const char *found = memchr(text->bytes + at, '\r', text->length - at);
        size_t end = found ? (size_t)(found - text->bytes) : text->length;

        buffer_append(&copy, text->bytes + at, end - at);
        if (found)
            append_disguised(&copy, '\r');
        at = end + 1;
    }
    return adopt(text, &copy, error);
}

void page_text_clear(struct page_text *text)
{
    buffer_clear(&text->copy);
    *text = (struct page_text){0};
}

size_t page_text_restore(char *bytes, size_t length)
{
    size_t kept = 0;

    for (size_t at = 0; at < length;) {
        if (is_disguise(bytes + at, length - at)) {
            bytes[kept++] = (char)((bytes[at + 2] & 3) << 6 | (bytes[at + 3] & 0x3f));
            at += DISGUISE_LENGTH;
        } else {
            bytes[kept++] = bytes[at++];
        }
    }
    return kept;
}

bool page_text_has(const struct page_text *text, const char *mark)
{
    size_t window = MIN(text->length, MARK_WINDOW);

    return scan_find(text->bytes, window, mark) ||
           (window < text->length && scan_find(text->bytes + text->length - window, window, mark));
}

bool page_text_is_binary(const struct page_text *text)
{
    size_t window = MIN(text->length, SNIFF_WINDOW);
    size_t disguised = 0;

    for (size_t at = 0; at < window; at++)
        disguised += is_disguise(text->bytes + at, window - at);
    return disguised * DISGUISE_LENGTH > window / 2;
}
