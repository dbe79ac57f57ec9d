/* Which links are entries, and under which names. */
#include "base/numbers.h"
#include "base/text.h"
#include "origin/listing/link_header.h"
#include "tests/unit/runner.h"
#include "tests/unit/test_listing_fixture.h"

#include <stdlib.h>
#include <string.h>

static void expect_link(const char *base, const char *link, const char *expected)
{
    char *body = text_format("<BASE HREF=\"%s\"><A HREF=\"%s\">text</A>", base, link);

    expect_listing(html_page(body), expected);
    free(body);
}

START_TEST(every_way_to_spell_a_link_gives_the_same_entry)
{
    static const char *const links[] = {"a",
                                        "./a",
                                        "%61",
                                        " a\n",
                                        "a#top",
                                        "a?download=1",
                                        "d/../a",
                                        "../my%20files/a",
                                        "/pub/my files/a",
                                        "/../%70ub//my%20files/a",
                                        "//files.example/pub/my%20files/a",
                                        "HTTPS://me@Files.Example:443/pub/my%20files/a"};

    for (size_t i = 0; i < COUNT_OF(links); i++)
        expect_link("", links[i], "html|a");
}
END_TEST

START_TEST(navigation_is_not_an_entry)
{
    static const char *const links[] = {"",
                                        ".",
                                        "./",
                                        "..",
                                        "../",
                                        "/",
                                        "/pub/",
                                        "#top",
                                        "?C=N;O=D",
                                        "index.php?sort=name",
                                        "../my%20files/",
                                        "../other/a",
                                        "d/a",
                                        "d/e/",
                                        "/pub/my%20files2",
                                        "/pub%2Fmy%20files/a",
                                        "mailto:a",
                                        "javascript:a()",
                                        "ftp://files.example/pub/my%20files/a",
                                        "http://other.example/pub/my%20files/a",
                                        "http://files.example:81/pub/my%20files/a",
                                        "http://files.example@other.example/pub/my%20files/a"};

    for (size_t i = 0; i < COUNT_OF(links); i++)
        expect_link("", links[i], "html");
}
END_TEST

START_TEST(names_are_decoded_once_and_bad_escapes_are_kept)
{
    expect_link("", "%2541+%3f%23", "html|%41+?#");
    expect_link("", "100%", "html|100%");
    expect_link("", "%zz%4%41%4", "html|%zz%4A%4");
    expect_link("", "./a:b&amp;c&d\\", "html|a:b&c&d\\");
    expect_link("", "d/?C=N", "html|d/");
}
END_TEST

START_TEST(the_base_tag_moves_relative_links)
{
    expect_link("/pub/", "my%20files/a", "html|a");
    expect_link("/pub/", "a", "html");
    expect_link("/pub/my%20files/index.html", "a", "html|a");
    expect_link("d/", "../a", "html|a");
    expect_link("http://other.example/", "/pub/my%20files/a", "html");
    expect_link("http://other.example/", "//files.example/pub/my%20files/a", "html|a");
}
END_TEST

START_TEST(links_in_scripts_and_comments_are_not_entries)
{
    expect_listing(html_page("<html><script>f('</p><a href=s>')</script><!-- <a href=c> -->"
                             "<link href=l><a href>x</a></html><a href=a>a</a>"),
                   "html|a");
}
END_TEST

START_TEST(duplicates_keep_the_best_of_each)
{
    expect_listing(html_page("<a href=d>d</a><a href=A>A</a><a href=a>a</a><a href='d/'>d</a>"),
                   "html|A|a|d");
    expect_listing(html_page(NGINX_START "<a href=a>a</a> 14-Nov-2023 22:13 5\n"
                                         "<a href=b>b</a>\n<a href=./a>again</a>\n" NGINX_END),
                   "nginx|a=5@1699999980+60|b");
    expect_listing(
        dav_page(DAV_START DAV_FILE("a", "1") DAV_FILE("a", "2") DAV_FILE("a", "1") DAV_END),
        "webdav|a=?");
}
END_TEST

START_TEST(impossible_names_are_skipped_and_logged)
{
    char *body =
        text_format("<a href=%%2e%%2E/>x</a><a href=a%%2Fb?secret>x</a><a href=a%%00b>x</a>"
                    "<a href=%0256d>x</a><a href=ok>x</a>",
                    0);
    char *log = log_of(html_page(body));

    expect_listing(html_page(body), "html|ok");
    ck_assert_ptr_nonnull(strstr(log, "/pub/my%20files/: skipped \"..\": the name is reserved"));
    ck_assert_ptr_nonnull(strstr(log, "holds a slash"));
    ck_assert_ptr_nonnull(strstr(log, "holds a NUL"));
    ck_assert_ptr_nonnull(strstr(log, "over 255 bytes"));
    ck_assert_ptr_null(strstr(log, "secret"));
    free(log);
    free(body);
}
END_TEST

START_TEST(a_page_logs_only_a_few_lines)
{
    struct buffer body = {0};
    int lines = 0;

    for (int i = 0; i < 100; i++)
        append(&body, "<a href=%2F>x</a>");

    char *log = log_of(html_page(body.bytes));

    for (const char *at = log; *at; at++)
        lines += *at == '\n';
    ck_assert_int_eq(lines, 6);
    ck_assert_ptr_nonnull(strstr(log, "skipped 95 more"));
    free(log);
    buffer_clear(&body);
}
END_TEST

START_TEST(the_charset_comes_from_the_bom_then_the_header_then_the_markup)
{
    const char *latin = "text/html; Charset=\"ISO-8859-1\"";

    expect_listing(typed_page(latin, "\xef\xbb\xbf<a href=é>x</a>"), "html|é");
    expect_listing(typed_page(latin, "<meta charset=utf-8><a href=\xe9>x</a>"), "html|é");
    expect_listing(typed_page(latin, "<a href=%E9>x</a>"), "html|\xe9");
    expect_listing(html_page("<META HTTP-EQUIV=Content-Type CONTENT='text/html; charset=Shift_JIS'>"
                             "<a href='\x93\xfa\x95\x5c~'>\x81</a><a href=z>z</a>"),
                   "html|z|日表~");
    expect_listing(html_page("<meta charset=utf-16><a href=é>x</a>"), "html|é");
    expect_listing(html_page("<meta charset=nonesuch><a href=é>x</a>"), "html|é");
    expect_listing(html_page("<a href=é>charset=latin1</a>"), "html|é");
    expect_listing(
        dav_page("<?xml version='1.0' encoding='latin1'?><D:multistatus xmlns:D='DAV:'>" DAV_FILE(
            "\xe9", "1") DAV_END),
        "webdav exact|é=1");
}
END_TEST

START_TEST(utf16_pages_are_read_in_either_byte_order)
{
    static const char latin[] = "<a href=\xe9>x</a><a href=z>z</a>";

    for (size_t big = 0; big < 2; big++) {
        char wide[2 * sizeof(latin)] = {0};
        struct listing_page page = html_page("");

        wide[big] = '\xff';
        wide[1 - big] = '\xfe';
        for (size_t i = 0; latin[i]; i++)
            wide[2 + 2 * i + big] = latin[i];
        page.body = wide;
        page.length = sizeof(wide);
        expect_listing(page, "html|z|é");
    }
}
END_TEST

START_TEST(no_byte_cuts_a_page_short)
{
    for (int byte = 0; byte < 256; byte++) {
        char body[] = "<p>_<a href=a>a</a>_</p></html>_ <a href=z>z</a>";
        struct listing_page page = html_page(body);

        for (size_t i = 0; i < page.length; i++)
            if (body[i] == '_')
                body[i] = (char)byte;
        expect_listing(page, "html|a|z");
    }
}
END_TEST

START_TEST(only_a_text_of_the_name_and_a_slash_makes_a_folder)
{
    expect_listing(html_page("<a href=a><b>a</b>/ </a><a href=b>up/</a><a href=c>/</a>"
                             "<a href=d?zip>zip</a><a href=d/>d</a>"),
                   "html|a/|b|c|d/");
}
END_TEST

static void expect_kept(struct listing_page page, const char *expected)
{
    struct listing listing;

    page.any_links = true;
    page.own_query = "own=1";
    ck_assert_int_eq(parse_checked(page, &listing), 0);
    ck_assert_uint_eq(listing.count, 1);
    ck_assert_pstr_eq(listing.entries[0].link, expected);
    listing_clear(&listing);
}

START_TEST(the_plainest_link_to_a_name_is_kept)
{
    expect_kept(html_page("<a href='a?k=7&view'></a><a href='a?own=1&k=7#top'>"), "?k=7");
    expect_kept(html_page("<a href='a?k=x y\r\nz'>"), "?k=x%20y%0D%0Az");
    expect_kept(html_page("<a href=/far/a></a><a href=a?delete></a><a href=a>"), NULL);
    expect_kept(html_page("<base href=//u:p@b.example/c/><a href='../a b?k#f'>"),
                "http://b.example/a%20b?k");
}
END_TEST

START_TEST(a_secure_page_gives_no_plain_links)
{
    struct listing_page page =
        html_page("<a href=http://files.example/x/a></a><a href=http://b.example/b></a>"
                  "<a href=ftp://files.example/c>");

    page.url = "https://files.example/pub/";
    expect_kept(page, "https://files.example/x/a");
}
END_TEST

START_TEST(the_link_header_gives_only_the_next_page)
{
    static const char *const cases[][2] = {
        {"<a>; rel=next", "a"},
        {"<a>;rel=prev,<b,c> ; x ; REL = \"last Next\"", "b,c"},
        {"<a>; title=\"\\\", <b>; rel=next\"", NULL},
        {"<a>; rel=next-archive", NULL},
        {"<a; rel=next", NULL},
        {"<a>; rel=\"\\", NULL},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char *next = link_header_next(cases[i][0]);

        ck_assert_pstr_eq(next, cases[i][1]);
        free(next);
    }
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        every_way_to_spell_a_link_gives_the_same_entry,
        navigation_is_not_an_entry,
        names_are_decoded_once_and_bad_escapes_are_kept,
        the_base_tag_moves_relative_links,
        links_in_scripts_and_comments_are_not_entries,
        duplicates_keep_the_best_of_each,
        impossible_names_are_skipped_and_logged,
        a_page_logs_only_a_few_lines,
        the_charset_comes_from_the_bom_then_the_header_then_the_markup,
        utf16_pages_are_read_in_either_byte_order,
        no_byte_cuts_a_page_short,
        only_a_text_of_the_name_and_a_slash_makes_a_folder,
        the_plainest_link_to_a_name_is_kept,
        a_secure_page_gives_no_plain_links,
        the_link_header_gives_only_the_next_page,
        NULL,
    };

    return runner_suite("listing links", tests);
}
