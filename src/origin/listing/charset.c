#include "origin/listing/charset.h"

#include "base/numbers.h"
#include "origin/listing/scan.h"

#include <stdio.h>
#include <string.h>
#include <strings.h>

enum { DECLARATION_WINDOW = 4096 };

/* Labels that mean on the web what iconv calls something else. Its own Shift_JIS, for one, has
 * no tilde or backslash. */
static const struct {
    const char *label, *name;
} aliases[] = {
    {"utf-8", ""},        {"utf8", ""},           {"us-ascii", ""},       {"iso-8859-1", "CP1252"},
    {"latin1", "CP1252"}, {"latin-1", "CP1252"},  {"shift_jis", "CP932"}, {"shift-jis", "CP932"},
    {"sjis", "CP932"},    {"x-sjis", "CP932"},    {"gb2312", "GB18030"},  {"gbk", "GB18030"},
    {"euc-kr", "CP949"},  {"utf-16", "UTF-16LE"},
};

/* Reads `key="label"` from the span. Returns whether it was there. */
static bool read_label(struct charset *charset, const char *bytes, size_t length, const char *key)
{
    const char *end = bytes + length;
    const char *at = scan_find(bytes, length, key);
    size_t used = 0;

    if (!at)
        return false;
    at = scan_skip_space(at + strlen(key), end);
    if (at == end || *at != '=')
        return false;
    at = scan_skip_space(at + 1, end);
    if (at < end && (*at == '"' || *at == '\''))
        at++;
    for (; at < end && used + 1 < sizeof(charset->name); at++) {
        if (!scan_is_letter(*at) && !scan_is_digit(*at) && *at != '-' && *at != '_')
            break;
        charset->name[used++] = *at;
    }
    charset->name[used] = '\0';
    for (size_t i = 0; i < COUNT_OF(aliases); i++)
        if (strcasecmp(charset->name, aliases[i].label) == 0)
            snprintf(charset->name, sizeof(charset->name), "%s", aliases[i].name);
    charset->unit = strncasecmp(charset->name, "utf-16", 6) == 0 ? 2 : 1;
    return used > 0;
}

/* Looks for the label in every tag that starts with `opening`. */
static bool read_tags(struct charset *charset, const struct listing_page *page, const char *opening,
                      const char *key)
{
    const char *end = page->body + MIN(page->length, DECLARATION_WINDOW);

    for (const char *at = page->body; (at = scan_find(at, (size_t)(end - at), opening));) {
        const char *close = memchr(at, '>', (size_t)(end - at));

        if (!close)
            break;
        if (read_label(charset, at, (size_t)(close - at), key))
            return true;
        at = close;
    }
    return false;
}

static bool starts_with(const struct listing_page *page, const char *bytes, size_t length)
{
    return page->length >= length && memcmp(page->body, bytes, length) == 0;
}

struct charset charset_detect(const struct listing_page *page)
{
    const struct charset utf8 = {.unit = 1};
    const char *type = page->content_type ? page->content_type : "";
    struct charset charset = utf8;

    if (starts_with(page, "\xef\xbb\xbf", 3))
        return (struct charset){"", 1, 3};
    if (starts_with(page, "\xff\xfe", 2))
        return (struct charset){"UTF-16LE", 2, 2};
    if (starts_with(page, "\xfe\xff", 2))
        return (struct charset){"UTF-16BE", 2, 2};
    if (starts_with(page, "<\0", 2))
        return (struct charset){"UTF-16LE", 2, 0};
    if (starts_with(page, "\0<", 2))
        return (struct charset){"UTF-16BE", 2, 0};
    /* JSON has no charset, and nginx puts the bytes of names into it whatever the header says. */
    if (strcasestr(type, "json"))
        return utf8;
    if (read_label(&charset, type, strlen(type), "charset"))
        return charset;
    if (*page->body == '[' || !(read_tags(&charset, page, "<?xml", "encoding") ||
                                read_tags(&charset, page, "<meta", "charset")))
        return utf8;
    /* A declaration that could be read as ASCII is not in UTF-16. */
    return charset.unit == 1 ? charset : utf8;
}
