/* Each server's format. The listed time is 2023-11-14 22:13:20 UTC, or 1700000000. */
#include "base/numbers.h"
#include "tests/unit/runner.h"
#include "tests/unit/test_listing_fixture.h"

#include <errno.h>

#define HTTP_DATE "Tue, 14 Nov 2023 22:13:20 GMT"

START_TEST(nginx_gives_exact_sizes_and_minutes)
{
    expect_listing(
        html_page(NGINX_START "<a href=\"d/\">d/</a>   14-Nov-2023 22:13     -\r\n"
                              "<a href=\"big\">big</a> 14-Nov-2023 22:13 5000000000\r\n"
                              "<a href=\"zero\">zero</a> 14-Nov-2023 22:13 0\r\n" NGINX_END),
        "nginx exact|big=5000000000@1699999980+60|d/@1699999980+60|zero=0@1699999980+60");
}
END_TEST

START_TEST(a_rounded_size_shows_only_that_it_is_a_file)
{
    expect_listing(html_page(NGINX_START
                             "<a href=\"a\">a</a> 14-Nov-2023 22:13 121K\r\n"
                             "<a href=\"b\">b</a> 14-Nov-2023 22:13 12 KB\r\n"
                             "<a href=\"c\">c</a> 14-Nov-2023 22:13 9999\r\n" NGINX_END),
                   "nginx|a=?@1699999980+60|b=?@1699999980+60|c=9999@1699999980+60");
}
END_TEST

START_TEST(a_name_cannot_pose_as_columns)
{
    expect_listing(html_page(NGINX_START "<a href=\"x\">01-Jan-2020 10:00 77</a>"
                                         " 14-Nov-2023 22:13 5\r\n" NGINX_END),
                   "nginx exact|x=5@1699999980+60");
}
END_TEST

START_TEST(an_index_cut_short_is_broken)
{
    expect_failure(html_page(NGINX_START "<a href=\"a\">a</a> 14-Nov-2023 22:13 12"), -EBADMSG);
    expect_failure(html_page("<ul></ul>" NGINX_START "<a href=\"a\">a</a>"), -EBADMSG);
}
END_TEST

START_TEST(a_readme_may_end_an_index_with_a_link)
{
    expect_listing(
        served_by("Apache", html_page("<title>Index of /pub</title><ul><li><a href=a>a</a>"
                                      "</ul><p>See <a href=\"/\">the rest</a>.</p>")),
        "apache|a");
}
END_TEST

START_TEST(numbers_on_an_unknown_page_are_not_sizes)
{
    expect_listing(
        served_by(
            "nginx",
            html_page("<pre><a href=a>a</a> 14-Nov-2023 22:13 5\n</pre>"
                      "<table><tr class=\"file\"><td><a href=b>b</a><td data-size=5>5</table>")),
        "html|a|b");
}
END_TEST

START_TEST(apache_gives_times_but_never_sizes)
{
    expect_listing(
        html_page("<title>Index of /pub</title><pre><a href=\"?C=N;O=D\">Name</a>"
                  "<a href=\"a\"><img alt=\"[ ]\"></a> <a href=\"a\">a</a> 2023-11-14 22:13   5 \n"
                  "<a href=\"old\">old</a> 14-Nov-2023 22:13  1.2K  A note\n</pre>"),
        "apache|a=?@1699999980+60|old=?@1699999980+60");
    expect_listing(
        served_by(
            "Apache/2.4",
            html_page("<title>Index of /pub</title><table>"
                      "<tr><td><a href=\"a\">a</a></td><td>2023-11-14 22:13</td><td>121K</td></tr>"
                      "<tr><td><a href=\"d/\">d/</a></td><td>2023-11-14 "
                      "22:13</td><td>-</td></tr></table>")),
        "apache|a=?@1699999980+60|d/@1699999980+60");
    expect_listing(
        html_page("<title>Index of /pub</title><ul>"
                  "<li><a href=\"/pub/\"> Parent Directory</a><li><a href=\"a\"> a</a></ul>"),
        "apache|a");
}
END_TEST

START_TEST(lighttpd_gives_a_size_only_from_a_data_value_in_bytes)
{
#define ROW(name, size)                                                                            \
    "<tr><td class=\"n\"><a href=\"" name                                                          \
    "\">x</a></td><td class=\"m\" data-value=\"9\">2023-Nov-14 22:13:20</td><td class=\"s\"" size  \
    "</td><td class=\"t\">text/plain</td></tr>"
    expect_listing(html_page("<table summary=\"Directory Listing\">" ROW("a", ">0.1K")
                                 ROW("b", " data-value=\"123456\">120.5K")
                                     ROW("c", " data-value=\"120\">120.5K") "</table>"),
                   "lighttpd|a=?@1700000000+1|b=123456@1700000000+1|c=?@1700000000+1");
#undef ROW
}
END_TEST

START_TEST(caddy_pages_old_and_new_give_exact_sizes)
{
    expect_listing(
        html_page(CADDY_START
                  "<tr><td><a href=\"./d/\">d</a><td data-order=\"-1\">"
                  "<tr><td><a href=\"./old\">old</a><td data-order=\"1234\">1.2 KiB"
                  "<td><time datetime=\" 2023-11-14T22:13:20Z\">then</time>"
                  "<tr><td><a href=\"./new\">new</a><td data-size=\"0\"><div>0 B</div>" CADDY_END),
        "caddy exact|d/|new=0|old=1234@1700000000+1");
}
END_TEST

START_TEST(a_caddy_symlink_has_no_size)
{
    expect_listing(
        html_page(CADDY_START
                  "<tr><td><a href=\"./a\"><svg>"
                  "<use xlink:href=\"#file-shortcut\"></use></svg></a><td data-order=\"3\">"
                  "<tr><td><a href=\"./b\"><svg class=\"icon-file-symlink\"></svg></a>"
                  "<td data-size=\"3\">" CADDY_END),
        "caddy|a=?|b=?");
    expect_listing(json_page("[{\"name\":\"a\",\"url\":\"./a\",\"size\":3,\"is_dir\":false,"
                             "\"is_symlink\":true}]"),
                   "caddy-json|a=?");
}
END_TEST

START_TEST(python_tells_files_from_folders)
{
    struct listing_page page = html_page("<title>Directory listing for /</title><ul>"
                                         "<li><a href=\"d/\">d@</a><li><a href=\"f\">f@</a></ul>");

    expect_listing(served_by("SimpleHTTP/0.6", page), "python|d/|f=?");
    expect_listing(page, "html|d/|f");
}
END_TEST

START_TEST(nginx_json_names_are_raw_bytes)
{
    expect_listing(json_page("[\r\n{\"name\":\"%41\xe9\\n\",\"type\":\"file\",\"size\":7,"
                             "\"mtime\":\"" HTTP_DATE "\"},\r\n"
                             "{\"name\":\"d\",\"type\":\"directory\",\"mtime\":\"\"},"
                             "{\"name\":\"n\\u0000ul\",\"type\":\"file\",\"mtime\":\"\"},"
                             "{\"name\":\"pipe\",\"type\":\"other\",\"mtime\":\"\"}\r\n]"),
                   "nginx-json|%41\xe9\n=7@1700000000+1|d/|pipe");
}
END_TEST

START_TEST(caddy_json_names_come_from_the_url)
{
    expect_listing(json_page("[{\"name\":\"\\ufffd\",\"url\":\"./%E9\",\"size\":5,\"is_dir\":false,"
                             "\"mod_time\":\"2023-11-15T03:43:20.25+05:30\"},"
                             "{\"name\":\"d/\",\"url\":\"./d/\",\"size\":4096,\"is_dir\":true}]\n"),
                   "caddy-json exact|d/|\xe9=5@1700000000+1");
}
END_TEST

START_TEST(nginx_xml_names_may_hold_what_xml_forbids)
{
    expect_listing(
        typed_page("text/xml",
                   "<?xml version=\"1.0\"?>\r\n<list>\r\n"
                   "<directory mtime=\"2023-11-14T22:13:20Z\">d</directory>\r\n"
                   "<file mtime=\"\" size=\"5\">\x01&amp;\r\n\xff</file>\r\n</list>\r\n"),
        "nginx-xml exact|\x01&\r\n\xff=5|d/@1700000000+1");
}
END_TEST

START_TEST(every_format_can_be_empty)
{
    expect_listing(html_page(NGINX_START NGINX_END), "nginx exact");
    expect_listing(html_page("<html><p>Nothing here."), "html");
    expect_listing(json_page("[\r\n]"), "nginx-json exact");
    expect_listing(served_by("Caddy", json_page("null\n")), "caddy-json exact");
    expect_listing(typed_page("text/xml", "<list></list>"), "nginx-xml exact");
    expect_listing(dav_page(DAV_START DAV_FOLDER("/pub/my%20files") DAV_END), "webdav exact");
}
END_TEST

START_TEST(webdav_goes_by_namespace_and_not_by_prefix)
{
    expect_listing(
        dav_page(
            "<multistatus xmlns='DAV:' xmlns:p='DAV:' xmlns:x='urn:x'><response>"
            "<href>\n  https://FILES.example:443/pub/my%20files/a\n</href><propstat><prop>"
            "<p:getcontentlength> 5 </p:getcontentlength><x:getcontentlength>6</x:getcontentlength>"
            "<x:owner><href>b</href></x:owner><getlastmodified>" HTTP_DATE "</getlastmodified>"
            "</prop><status>HTTP/1.1 200 OK</status></propstat></response></multistatus>"),
        "webdav exact|a=5@1700000000+1");
}
END_TEST

START_TEST(webdav_believes_only_what_succeeded)
{
    static const char *const failed_size = DAV_START DAV_RESPONSE(
        "a", DAV_PROPSTAT("<D:getcontentlength>0</D:getcontentlength>", "404 No")
                 DAV_PROPSTAT("<D:resourcetype/>", "200 OK")) DAV_END;
    static const char *const failed_entries =
        DAV_START DAV_RESPONSE("gone", "<D:status>HTTP/1.1 404 No</D:status>")
            DAV_RESPONSE("sick", "<D:status>HTTP/1.1 500 No</D:status>") DAV_END;

    expect_listing(dav_page(failed_size), "webdav|a=?");
    expect_listing(dav_page(failed_entries), "webdav|sick");
}
END_TEST

START_TEST(webdav_hrefs_may_be_unescaped)
{
    struct listing_page page = dav_page(DAV_START DAV_FILE("/%41/%42", "1") DAV_END);

    expect_listing(dav_page(DAV_START DAV_FILE("/pub/my files/5% ?#\xe9 ", "1") DAV_END),
                   "webdav exact|5% ?#\xe9 =1");
    expect_listing(dav_page(DAV_START DAV_FOLDER("/pub/my files/d") DAV_END), "webdav exact|d/");
    page.url = "http://files.example/%2541/";
    expect_listing(page, "webdav exact|%42=1");
}
END_TEST

START_TEST(lighttpd_webdav_entries_that_could_be_symlinks_are_unknown)
{
    expect_listing(served_by("lighttpd/1.4", dav_page(DAV_START DAV_FILE("a", "0") DAV_FILE(
                                                 "b", "4095") DAV_FILE("c", "4096") DAV_END)),
                   "webdav|a=0|b|c=4096");
    expect_listing(
        dav_page("<D:multistatus xmlns:D=\"DAV:\" xmlns:ns0=\"urn:uuid:c2f41010-0\">" DAV_FILE(
            "a", "3") DAV_END),
        "webdav|a");
}
END_TEST

START_TEST(webdav_about_something_else_is_no_empty_folder)
{
    expect_failure(dav_page(DAV_START DAV_FOLDER("/elsewhere/") DAV_END), -EBADMSG);
    expect_failure(dav_page(DAV_START DAV_FILE("/pub/my%20files", "5") DAV_END), -ENOTDIR);
    expect_failure(
        dav_page(DAV_START DAV_RESPONSE("./", "<D:status>HTTP/1.1 507 Cut</D:status>") DAV_END),
        -EBADMSG);
    expect_failure(dav_page(DAV_START DAV_FILE("a", "1") "<X:response/>" DAV_END), -EBADMSG);
    expect_failure(dav_page("<html/>"), -ENOTDIR);
}
END_TEST

START_TEST(a_folder_that_webdav_withholds_is_not_empty)
{
    expect_failure(dav_page(DAV_START DAV_RESPONSE("./", DAV_PROPSTAT("", "403 No")) DAV_END),
                   -EACCES);
    expect_failure(dav_page(DAV_START DAV_RESPONSE("./", DAV_PROPSTAT("", "500 No")) DAV_END),
                   -EBADMSG);
    expect_listing(
        dav_page(DAV_START DAV_RESPONSE(
            "./", DAV_PROPSTAT("<D:getlastmodified/>", "403 No") DAV_PROPSTAT(
                      "<D:resourcetype><D:collection/></D:resourcetype>", "200 OK")) DAV_END),
        "webdav exact");
}
END_TEST

START_TEST(other_pages_are_not_listings)
{
    static const char *const pages[][2] = {
        {"text/html", ""},
        {"text/html", "Just words."},
        {"text/plain", "<a href=a>a</a>"},
        {"text/plain", "[INFO] started"},
        {NULL, "\x89PNG\r\n\x1a\n"},
        {"text/html", "\x01\x02\xff\x80<a href=a>"},
        {"application/json", "{\"files\":[]}"},
        {"application/json", "[1,2]"},
        {"application/json", "null"},
        {"application/json", "[{\"name\":\"a\"}]"},
        {"text/xml", "<list><item/></list>"},
        {"image/svg+xml", "<svg><a href='a'/></svg>"},
    };

    for (size_t i = 0; i < COUNT_OF(pages); i++)
        expect_failure(typed_page(pages[i][0], pages[i][1]), -ENOTDIR);
    expect_listing(typed_page(NULL, "\n<HTML><a href=a>a</a>"), "html|a");
}
END_TEST

START_TEST(malformed_json_is_never_a_partial_folder)
{
#define ITEM "{\"name\":\"a\",\"type\":\"file\",\"mtime\":\"\"}"
    expect_failure(json_page("[" ITEM ",]"), -EBADMSG);
    expect_failure(json_page("[" ITEM ITEM "]"), -EBADMSG);
    expect_failure(json_page("[" ITEM ",5]"), -EBADMSG);
    expect_failure(json_page("[" ITEM "]]"), -EBADMSG);
#undef ITEM
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        nginx_gives_exact_sizes_and_minutes,
        a_rounded_size_shows_only_that_it_is_a_file,
        a_name_cannot_pose_as_columns,
        an_index_cut_short_is_broken,
        a_readme_may_end_an_index_with_a_link,
        numbers_on_an_unknown_page_are_not_sizes,
        apache_gives_times_but_never_sizes,
        lighttpd_gives_a_size_only_from_a_data_value_in_bytes,
        caddy_pages_old_and_new_give_exact_sizes,
        a_caddy_symlink_has_no_size,
        python_tells_files_from_folders,
        nginx_json_names_are_raw_bytes,
        caddy_json_names_come_from_the_url,
        nginx_xml_names_may_hold_what_xml_forbids,
        every_format_can_be_empty,
        webdav_goes_by_namespace_and_not_by_prefix,
        webdav_believes_only_what_succeeded,
        webdav_hrefs_may_be_unescaped,
        lighttpd_webdav_entries_that_could_be_symlinks_are_unknown,
        webdav_about_something_else_is_no_empty_folder,
        a_folder_that_webdav_withholds_is_not_empty,
        other_pages_are_not_listings,
        malformed_json_is_never_a_partial_folder,
        NULL,
    };

    return runner_suite("listing formats", tests);
}
