/* Limits, and seeded properties that hold for any bytes. */
#include "base/numbers.h"
#include "base/random.h"
#include "base/text.h"
#include "tests/unit/runner.h"
#include "tests/unit/test_listing_fixture.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum spelling { PERCENT, JSON_STRING, XML_TEXT };

/* A page is its start, then `before` a name and `after` it, then its end. */
static const struct shape {
    struct listing_page (*page)(const char *body);
    enum spelling spelling;
    const char *start, *before, *after, *separator, *end;
} shapes[] = {
    {html_page, PERCENT, NGINX_START, "<a href=\"", "\">é😀</a> 14-Nov-2023 22:13 42\r\n", "",
     NGINX_END},
    {html_page, PERCENT, CADDY_START, "<tr><td><a href=\"./",
     "\">x</a><td data-size=\"42\"><!-- c --><script>f()</script>", "", CADDY_END},
    {json_page, PERCENT, "[", "{\"name\":\"\",\"is_dir\":false,\"size\":42,\"url\":\"", "\"}", ",",
     "]"},
    {json_page, JSON_STRING, "[", "{\"type\":\"file\",\"mtime\":\"\",\"size\":42,\"name\":\"",
     "\"}", ",", "]"},
    {html_page, XML_TEXT, "<list>", "<file mtime=\"\" size=\"42\">", "</file>\r\n", "", "</list>"},
    {dav_page, PERCENT, DAV_START, "<D:response><D:href>/pub/my%20files/",
     "</D:href>" DAV_PROPSTAT("<D:getcontentlength>42</D:getcontentlength>",
                              "200 OK") "</D:response>",
     "", DAV_END},
};

static void append_name(struct buffer *body, const char *name, enum spelling spelling)
{
    for (; *name; name++) {
        unsigned byte = (uint8_t)*name;
        char spelt[8] = {*name};

        if (spelling == PERCENT && byte < 0x80 && (byte < '0' || byte > '9'))
            snprintf(spelt, sizeof(spelt), "%%%02x", byte);
        else if (spelling == JSON_STRING && (byte < ' ' || byte == '"' || byte == '\\'))
            snprintf(spelt, sizeof(spelt), "\\u%04x", byte);
        else if (spelling == XML_TEXT && strchr("<>&", *name))
            snprintf(spelt, sizeof(spelt), "&#%u;", byte);
        append(body, spelt);
    }
}

/* Caddy escapes every byte that is not ASCII; leaving them raw asks more of the parser. */
static struct buffer build(const struct shape *shape, char *const *names, size_t count)
{
    struct buffer body = {0};

    append(&body, shape->start);
    for (size_t i = 0; i < count; i++) {
        append(&body, i ? shape->separator : "");
        append(&body, shape->before);
        append_name(&body, names[i], shape->spelling);
        append(&body, shape->after);
    }
    append(&body, shape->end);
    return body;
}

static struct buffer build_small(const struct shape *shape)
{
    char *const names[] = {"a b", "é\xff", "z"};

    return build(shape, names, COUNT_OF(names));
}

/* The number in front keeps the names distinct and in order. */
static char *random_name(struct random *random, size_t number)
{
    static const char *const pieces[] = {"%41",          "&amp;",
                                         "日本",         "😀",
                                         "\r\n",         " ",
                                         "]]>",          "\xef\xbf\xbf",
                                         "\xed\xa0\x80", "\xf4\x8f\xb8\xaf",
                                         "\xc0\xaf"};
    struct buffer name = {0};

    while (random_below(random, 30) && name.length < LISTING_MAX_NAME) {
        char byte[2] = {(char)(1 + random_below(random, 255))};

        if (random_below(random, 4) == 0)
            append(&name, pieces[random_below(random, COUNT_OF(pieces))]);
        else if (byte[0] != '/')
            append(&name, byte);
    }

    char *whole = text_format("%04zu%.251s", number, name.bytes ? name.bytes : "");

    buffer_clear(&name);
    return whole;
}

START_TEST(any_name_survives_any_format)
{
    struct random random = {1};
    char *names[3000];

    for (size_t i = 0; i < COUNT_OF(names); i++)
        names[i] = random_name(&random, i);
    for (size_t s = 0; s < COUNT_OF(shapes); s++) {
        struct buffer body = build(&shapes[s], names, COUNT_OF(names));
        struct listing listing;

        ck_assert_int_eq(parse_checked(shapes[s].page(body.bytes), &listing), 0);
        ck_assert_uint_eq(listing.count, COUNT_OF(names));
        for (size_t i = 0; i < listing.count; i++) {
            ck_assert_str_eq(listing.entries[i].name, names[i]);
            ck_assert_int_eq(listing.entries[i].size, 42);
        }
        listing_clear(&listing);
        buffer_clear(&body);
    }
    for (size_t i = 0; i < COUNT_OF(names); i++)
        free(names[i]);
}
END_TEST

/* libxml2 takes its input 4,000 bytes at a time. */
START_TEST(a_page_reads_the_same_wherever_the_buffer_ends)
{
    static const char *const rows = "<!-- <a href=no> --><script>'<a href=no>'</script>"
                                    "<A  HREF = '😀&amp;&#x41;' >é</A > 14-Nov-2023 22:13 42\r\n";

    for (int padding = 7800; padding < 8100; padding++) {
        char *body = text_format(NGINX_START "%*s%s" NGINX_END, padding, "", rows);

        expect_listing(html_page(body), "nginx exact|😀&A=42@1699999980+60");
        free(body);
    }
}
END_TEST

START_TEST(json_and_xml_cut_anywhere_are_refused)
{
    for (size_t s = 0; s < COUNT_OF(shapes); s++) {
        struct buffer body = build_small(&shapes[s]);
        struct listing_page page = shapes[s].page(body.bytes);
        bool html = text_starts_with(body.bytes, "<html>");

        for (page.length = strlen(shapes[s].start); !html && page.length < body.length;
             page.length++)
            expect_failure(page, -EBADMSG);
        buffer_clear(&body);
    }
}
END_TEST

START_TEST(a_mutated_page_keeps_the_contract)
{
    enum { ROUNDS = 6000 };
    struct random random = {2};
    int accepted = 0;

    for (size_t round = 0; round < ROUNDS; round++) {
        const struct shape *shape = &shapes[round % COUNT_OF(shapes)];
        struct buffer body = build_small(shape);
        struct listing_page page = shape->page(body.bytes);
        struct listing listing;

        for (uint64_t edits = 1 + random_below(&random, 4); edits > 0; edits--) {
            size_t to = random_below(&random, body.length);
            size_t from = random_below(&random, body.length);
            size_t length = random_below(&random, 16);

            memmove(body.bytes + to, body.bytes + from, MIN(length, body.length - MAX(to, from)));
            if (random_below(&random, 2))
                body.bytes[from] = (char)random_next(&random);
        }
        accepted += parse_checked(page, &listing) == 0;
        listing_clear(&listing);
        buffer_clear(&body);
    }
    ck_assert(accepted > ROUNDS / 10 && accepted < ROUNDS);
}
END_TEST

static void expect_too_big(struct listing_page (*page)(const char *body), const char *start,
                           const char *repeated, size_t count, const char *end)
{
    struct buffer body = {0};

    append(&body, start);
    for (size_t i = 0; i < count; i++) {
        char number[24];

        snprintf(number, sizeof(number), "%zu", i);
        for (const char *at = repeated; *at; at++)
            buffer_append(&body, *at == '#' ? number : at, *at == '#' ? strlen(number) : 1);
    }
    append(&body, end);
    expect_failure(page(body.bytes), -EFBIG);
    buffer_clear(&body);
}

START_TEST(a_page_past_a_limit_is_too_big)
{
    struct listing_page huge = html_page("");
    struct listing listing;

    huge.length = LISTING_MAX_BYTES + 1;
    ck_assert_int_eq(listing_parse(&huge, &listing, NULL), -EFBIG);
    expect_too_big(html_page, "<html>", "<div>", 1100, "");
    expect_too_big(html_page, "<html><a", " a#=1", 300, ">");
    expect_too_big(html_page, "<html>", "<t#></t#>", 12000, "");
    expect_too_big(html_page, "<html><a href='", "0123456789abcdef", 9 * MIB / 16, "'>");
    expect_too_big(dav_page, DAV_START, "<x>", 70, "");
    expect_too_big(dav_page, DAV_START "<x", " xmlns:n#='urn:n'", 300, "/>" DAV_END);
    expect_too_big(dav_page, DAV_START "<D:response><D:href>", "a", 70000, "");
    expect_too_big(json_page, "[", "[", 3000, "");
    expect_too_big(json_page, "[\"", "日", 30000, "\"]");
}
END_TEST

START_TEST(xml_entities_are_refused)
{
    expect_failure(dav_page("<!DOCTYPE m [<!ENTITY e 'a'>]><D:multistatus xmlns:D='DAV:'>" DAV_FILE(
                       "&e;", "1") DAV_END),
                   -EBADMSG);
    expect_failure(dav_page(DAV_START DAV_FILE("&e;", "1") DAV_END), -EBADMSG);
}
END_TEST

START_TEST(libxml2_prints_nothing)
{
    const struct listing_page pages[] = {html_page("<html><odd a=1 a=2></b>&no;&#0;<\xff<!-- "),
                                         dav_page("<?xml version='9'?><x:a xmlns='%'>\xff&no;</b>"),
                                         dav_page("")};

    for (size_t i = 0; i < COUNT_OF(pages); i++) {
        char *log = log_of(pages[i]);

        ck_assert_str_eq(log, "");
        free(log);
    }
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        any_name_survives_any_format,
        a_page_reads_the_same_wherever_the_buffer_ends,
        json_and_xml_cut_anywhere_are_refused,
        a_mutated_page_keeps_the_contract,
        a_page_past_a_limit_is_too_big,
        xml_entities_are_refused,
        libxml2_prints_nothing,
        NULL,
    };

    return runner_suite("listing robustness", tests);
}
