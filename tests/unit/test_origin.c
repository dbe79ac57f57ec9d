#include "base/numbers.h"
#include "origin/address.h"
#include "origin/backoff.h"
#include "origin/reply.h"
#include "origin/s3/bucket_url.h"
#include "tests/unit/runner.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

START_TEST(an_address_sets_its_secrets_apart)
{
    struct address address;

    ck_assert_int_eq(address_parse("HTTP://me:p%40ss@host:80/my films/?key=1#top", &address, NULL),
                     0);
    ck_assert_str_eq(address.url, "http://host/my%20films/");
    ck_assert_str_eq(address.user, "me");
    ck_assert_str_eq(address.password, "p@ss");
    ck_assert_str_eq(address.query, "key=1");
    address_clear(&address);
}
END_TEST

START_TEST(a_bad_address_is_refused_without_being_repeated)
{
    static const char *const cases[] = {"ftp://me:secret@host/", "http://me:secret@host:99999/",
                                        "http:///secret", "secret"};
    struct address address;
    struct error error;

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        ck_assert_int_eq(address_parse(cases[i], &address, &error), -EINVAL);
        ck_assert_ptr_null(strstr(error.text, "secret"));
    }
}
END_TEST

START_TEST(a_buckets_url_is_built_for_its_store_and_region)
{
    static const struct {
        const char *name, *endpoint, *region, *url, *style;
    } cases[] = {
        {"shelf", NULL, NULL, "https://shelf.s3.amazonaws.com/", NULL},
        {"shelf", NULL, "eu-west-1", "https://shelf.s3.eu-west-1.amazonaws.com/", NULL},
        {"shelf", NULL, "cn-north-1", "https://shelf.s3.cn-north-1.amazonaws.com.cn/", NULL},
        {"a.b", NULL, "us-west-2", "https://s3.us-west-2.amazonaws.com/a.b/", NULL},
        {"Old_Name", NULL, NULL, "https://s3.amazonaws.com/Old_Name/", NULL},
        {"shelf", "http://host:9000/", NULL, "http://host:9000/shelf/", NULL},
        {"shelf", "https://host/store", NULL, "https://host/store/shelf/", NULL},
        {"shelf", "https://shelf.host/", NULL, "https://shelf.host/", NULL},
        {"shelf", "https://host:8443/", NULL, "https://shelf.host:8443/", "virtual"},
        {"data", "https://data.host/", NULL, "https://data.host/data/", "path"},
        {"s3", "https://s3.host/", NULL, "https://s3.host/s3/", NULL},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char *root = bucket_url_root(cases[i].name, cases[i].endpoint, cases[i].style);
        char *moved = cases[i].region ? bucket_url_in_region(root, cases[i].region) : NULL;

        ck_assert_str_eq(moved ? moved : root, cases[i].url);
        free(moved);
        free(root);
    }
}
END_TEST

START_TEST(credentials_stay_with_their_site)
{
    ck_assert(url_shares_credentials("http://host/a/", "http://HOST:80/b?c"));
    ck_assert(url_shares_credentials("http://host/", "https://host/"));
    ck_assert(!url_shares_credentials("https://host/", "http://host/"));
    ck_assert(!url_shares_credentials("http://host/", "http://host:81/"));
    ck_assert(!url_shares_credentials("http://host:81/", "https://host:81/"));
    ck_assert(!url_shares_credentials("http://host/", "http://host@other/"));
    ck_assert(!url_shares_credentials("http://host/", "http://host.other/"));
}
END_TEST

START_TEST(a_name_comes_back_from_its_url)
{
    static const char *const names[] = {"a b", "%41", "a+b?#&", "\xe9", "日本"};

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        char *url = url_child("http://host/", names[i], false), *name = url_file_name(url);

        ck_assert_str_eq(name, names[i]);
        free(name);
        free(url);
    }
    ck_assert_ptr_null(url_file_name("http://host/a%2Fb"));
    ck_assert_ptr_null(url_file_name("http://host/a%00b"));
    ck_assert_ptr_null(url_file_name("http://host/%2e%2e"));
}
END_TEST

START_TEST(only_a_well_formed_content_range_is_taken)
{
    static const char *const bad[] = {"",
                                      "bytes */9",
                                      "bytes 5-4/9",
                                      "bytes 0-9/9",
                                      "items 0-1/9",
                                      "bytes -1-1/9",
                                      "bytes 0-1/9x",
                                      "bytes 0-1",
                                      "bytes 0-9223372036854775807/*"};
    struct content_range range;

    for (size_t i = 0; i < COUNT_OF(bad); i++)
        ck_assert_msg(!content_range_parse(bad[i], &range), "took \"%s\"", bad[i]);
    ck_assert(content_range_parse("bytes 3-8/9", &range));
    ck_assert(range.first == 3 && range.last == 8 && range.total == 9);
    ck_assert(content_range_parse("bytes 3-8/*", &range));
    ck_assert_int_eq(range.total, VERSION_UNKNOWN_SIZE);
}
END_TEST

START_TEST(versions_agree_only_if_no_validator_differs)
{
    static const struct {
        struct version known, seen;
        bool agree;
    } cases[] = {
        {{9, 100, true, .etag = "\"a\""}, {9, 200, true, .etag = "\"a\""}, true},
        {{9, 100, true, .etag = "\"a\""}, {9, 100, true, .etag = "\"b\""}, false},
        {{9, 100, true, .etag = "\"a\""}, {8, 100, true, .etag = "\"a\""}, false},
        {{9, 100, true, .etag = "\"a\""},
         {VERSION_UNKNOWN_SIZE, 100, true, .etag = "W/\"a\""},
         true},
        {{9, 100, true, .etag = "\"a\""}, {9, 100, true, .etag = ""}, true},
        {{9, 0, true, .etag = "\"a\""}, {9, 0, false, .etag = ""}, false},
        {{9, 100, true, .etag = "W/\"a\""}, {9, 200, true, .etag = "W/\"a\""}, false},
        {{9, 100, true, .etag = ""}, {9, 99, true, .etag = ""}, false},
        {{9, 100, true, .etag = ""}, {9, 0, false, .etag = ""}, false},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++)
        ck_assert_msg(version_agrees(&cases[i].known, &cases[i].seen) == cases[i].agree, "case %zu",
                      i);
}
END_TEST

START_TEST(the_backoff_settles_near_a_servers_limit_and_is_then_forgotten)
{
    static const int limits[] = {2, 10, 100};

    for (size_t i = 0; i < COUNT_OF(limits); i++) {
        struct backoff backoff = {0};
        double accepted_at = 0;
        int accepted = 0, refused = 0;

        for (int tick = 10000; tick < 1010000; tick++) {
            double now = tick / 10000.0;

            if (backoff_wait(&backoff, now, false) > 0)
                continue;
            backoff_note_sent(&backoff, now);
            if (now - accepted_at >= 1.0 / limits[i]) {
                accepted_at = now;
                accepted++;
            } else {
                backoff_slow_down(&backoff, now, now);
                refused++;
            }
        }
        ck_assert_int_gt(accepted, 100 * limits[i] / 2);
        ck_assert_int_lt(refused, accepted / 2);
        backoff_note_sent(&backoff, 130);
        ck_assert_double_eq(backoff_wait(&backoff, 130, false), 0);
    }
}
END_TEST

START_TEST(requests_still_go_however_many_were_refused)
{
    struct backoff backoff = {0};

    for (int i = 0; i < 100; i++)
        backoff_slow_down(&backoff, 1, 1);
    backoff_keep_quiet(&backoff, 1, 15);
    backoff_note_sent(&backoff, 1);
    ck_assert_double_eq_tol(backoff_wait(&backoff, 1, true), 0.1, 1e-9);
    ck_assert_double_eq(backoff_wait(&backoff, 1, false), 1);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        an_address_sets_its_secrets_apart,
        a_bad_address_is_refused_without_being_repeated,
        a_buckets_url_is_built_for_its_store_and_region,
        credentials_stay_with_their_site,
        a_name_comes_back_from_its_url,
        only_a_well_formed_content_range_is_taken,
        versions_agree_only_if_no_validator_differs,
        the_backoff_settles_near_a_servers_limit_and_is_then_forgotten,
        requests_still_go_however_many_were_refused,
        NULL,
    };

    return runner_suite("origin", tests);
}
