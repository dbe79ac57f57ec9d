#include "base/map.h"
#include "base/numbers.h"
#include "base/random.h"
#include "base/sparse.h"
#include "base/text.h"
#include "base/units.h"
#include "tests/unit/runner.h"

#include <errno.h>
#include <math.h>

START_TEST(sizes_count_in_powers_of_1024)
{
    static const struct {
        const char *text;
        uint64_t bytes;
    } cases[] = {{"0", 0},          {"4096", 4096}, {"200M", 200 * MIB}, {"1.5g", 1536 * MIB},
                 {"2GiB", 2 * GIB}, {"3kb", 3072},  {"1T", TIB},         {"12B", 12}};

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint64_t bytes = 1;

        ck_assert_int_eq(units_parse_size(cases[i].text, &bytes, NULL), 0);
        ck_assert_uint_eq(bytes, cases[i].bytes);
    }
}
END_TEST

START_TEST(a_bad_size_is_refused_with_its_cause)
{
    static const char *const cases[] = {"", "-1", "M", "1e3", "0x10", "1MM", "99999999999T"};
    struct error error;
    uint64_t bytes = 0;

    for (size_t i = 0; i < COUNT_OF(cases); i++)
        ck_assert_int_eq(units_parse_size(cases[i], &bytes, &error), -EINVAL);
    ck_assert_int_eq(units_parse_size("10Q", &bytes, &error), -EINVAL);
    ck_assert_str_eq(error.text, "unknown unit \"Q\" (use K, M, G or T)");
}
END_TEST

START_TEST(numbers_stay_within_their_range)
{
    double number = 0;
    uint64_t count = 0;

    ck_assert_int_eq(units_parse_number("inf", 1, INFINITY, &number, NULL), 0);
    ck_assert(isinf(number));
    ck_assert_int_eq(units_parse_number("inf", 0, 1, &number, NULL), -EINVAL);
    ck_assert_int_eq(units_parse_number("nan", 0, 1, &number, NULL), -EINVAL);
    ck_assert_int_eq(units_parse_number("0.5x", 0, 1, &number, NULL), -EINVAL);
    ck_assert_int_eq(units_parse_count("-1", 0, UINT64_MAX, &count, NULL), -EINVAL);
    ck_assert_int_eq(units_parse_count("18446744073709551616", 0, UINT64_MAX, &count, NULL),
                     -EINVAL);
}
END_TEST

START_TEST(sizes_are_shown_in_the_largest_unit_that_fits)
{
    struct units_text small = units_format_size(1023), edge = units_format_size(MIB - 1);

    ck_assert_str_eq(small.text, "1023 B");
    ck_assert_str_eq(edge.text, "1.0 MiB");
}
END_TEST

START_TEST(escaped_text_cannot_steer_a_terminal)
{
    char out[64];

    ck_assert_str_eq(text_escape(out, sizeof(out), "a\033[2J\n"), "a\\x1b[2J\\x0a");
    ck_assert_str_eq(text_escape(out, sizeof(out), "日本 🍎"), "日本 🍎");
    ck_assert_str_eq(text_escape(out, sizeof(out), "\xc2\x9b\xe9"), "\\xc2\\x9b\\xe9");
    ck_assert_str_eq(text_escape(out, sizeof(out), "\xc0\xaf"), "\\xc0\\xaf");
    ck_assert_str_eq(text_escape(out, 5, "日本"), "日");
}
END_TEST

START_TEST(a_map_agrees_with_an_array_under_random_changes)
{
    enum { KEYS = 300 };
    struct random random = {1};
    struct map map = {0};
    char *model[KEYS] = {0};
    char values[16];

    for (int step = 0; step < 20000; step++) {
        uint64_t key = random_below(&random, KEYS), other = random_below(&random, KEYS);

        model[key] = random_below(&random, 2) ? values + step % 16 : NULL;
        if (model[key])
            map_put(&map, key, model[key]);
        else
            map_remove(&map, key);
        ck_assert_ptr_eq(map_get(&map, other), model[other]);
    }
    size_t present = 0;
    for (size_t key = 0; key < KEYS; key++)
        present += model[key] != NULL;
    ck_assert_uint_eq(map.count, present);
    map_clear(&map);
}
END_TEST

START_TEST(a_sparse_array_holds_only_what_was_touched)
{
    struct sparse array;

    sparse_init(&array, sizeof(uint64_t), TIB);
    *(uint64_t *)sparse_touch(&array, TIB - 1) = 7;
    ck_assert_uint_eq(*(uint64_t *)sparse_find(&array, TIB - 1), 7);
    ck_assert_uint_eq(*(uint64_t *)sparse_find(&array, TIB - 2), 0);
    ck_assert_ptr_null(sparse_find(&array, 0));
    sparse_clear(&array);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        sizes_count_in_powers_of_1024,
        a_bad_size_is_refused_with_its_cause,
        numbers_stay_within_their_range,
        sizes_are_shown_in_the_largest_unit_that_fits,
        escaped_text_cannot_steer_a_terminal,
        a_map_agrees_with_an_array_under_random_changes,
        a_sparse_array_holds_only_what_was_touched,
        NULL,
    };

    return runner_suite("base", tests);
}
