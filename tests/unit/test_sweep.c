#include "base/heap.h"
#include "base/numbers.h"
#include "base/units.h"
#include "sim/distribution.h"
#include "sim/sweep.h"
#include "tests/unit/runner.h"

#include <errno.h>
#include <math.h>

enum { SHARE, ROOM };

static const struct parameter PARAMETERS[] = {
    [SHARE] = {"share", PARAMETER_NUMBER, "0.5", 0, 1, "", NULL, false},
    [ROOM] = {"room", PARAMETER_ROOM, "1K", 1, 1e12, "", NULL, false},
};
static const struct measure MEASURES[] = {{"sum", NULL, 0, false}};

static int add_up(struct trial *trial, struct error *error)
{
    trial->results[0] =
        trial->values[SHARE].number + trial->values[ROOM].number + (double)trial->seed;
    return trial->values[ROOM].number == 13 ? error_set(error, -EDOM, "unlucky") : 0;
}

static const struct experiment SUMS = {.name = "sums",
                                       .parameters = PARAMETERS,
                                       .parameter_count = 2,
                                       .measures = MEASURES,
                                       .measure_count = 1,
                                       .run = add_up};

START_TEST(a_range_includes_its_end_despite_rounding)
{
    struct sweep sweep;
    struct error error;

    sweep_init(&sweep, &SUMS);
    ck_assert_int_eq(sweep_set(&sweep, SHARE, "0:0.3:0.1,1", &error), 0);
    ck_assert_uint_eq(sweep.lists[SHARE].count, 5);
    ck_assert_str_eq(sweep.lists[SHARE].values[3].text, "0.3");
    ck_assert_int_eq(sweep_set(&sweep, ROOM, "1M:2M:512K,5%:10%:5%", &error), 0);
    ck_assert_double_eq(sweep.lists[ROOM].values[1].number, 1.5 * MIB);
    ck_assert(sweep.lists[ROOM].values[4].percent);
    ck_assert_uint_eq(sweep_combinations(&sweep), 25);
    sweep_clear(&sweep);
}
END_TEST

START_TEST(a_bad_list_is_refused_and_leaves_the_old_one)
{
    static const char *const lists[] = {"",      "0,",      "2",         "0:1",
                                        "0:1:0", "1:0:0.1", "0:1:0.1:1", "0:1:1e-9"};
    struct sweep sweep;
    struct error error;

    sweep_init(&sweep, &SUMS);
    for (size_t i = 0; i < COUNT_OF(lists); i++)
        ck_assert_msg(sweep_set(&sweep, SHARE, lists[i], &error) == -EINVAL, "took %s", lists[i]);
    ck_assert_int_eq(sweep_set(&sweep, ROOM, "1%:1M:1", &error), -EINVAL);
    ck_assert_str_eq(sweep_value(&sweep, 0, SHARE)->text, "0.5");
    sweep_clear(&sweep);
}
END_TEST

START_TEST(every_combination_gets_the_mean_of_its_own_repeats)
{
    struct sweep sweep;
    struct error error;

    sweep_init(&sweep, &SUMS);
    sweep.seed = 100;
    sweep.repeats = 3;
    sweep.jobs = 4;
    ck_assert_int_eq(
        sweep_set(&sweep, SHARE, "0,0.5", &error) | sweep_set(&sweep, ROOM, "10,20", &error), 0);
    ck_assert_int_eq(sweep_run(&sweep, &error), 0);
    for (size_t i = 0; i < 4; i++) {
        ck_assert_double_eq(sweep_estimate(&sweep, i, 0)->mean,
                            (i % 2 ? 0.5 : 0) + (i < 2 ? 10 : 20) + 101);
        ck_assert_double_eq_tol(sweep_estimate(&sweep, i, 0)->ci95, 4.303 / sqrt(3), 1e-9);
    }
    sweep_clear(&sweep);
}
END_TEST

START_TEST(one_failed_trial_fails_the_sweep_with_its_cause)
{
    struct sweep sweep;
    struct error error;

    sweep_init(&sweep, &SUMS);
    sweep.jobs = 2;
    ck_assert_int_eq(sweep_set(&sweep, ROOM, "1:20:1", &error), 0);
    ck_assert_int_eq(sweep_run(&sweep, &error), -EDOM);
    ck_assert_str_eq(error.text, "unlucky");
    sweep_clear(&sweep);
}
END_TEST

START_TEST(an_interval_uses_students_t_and_skips_what_is_missing)
{
    double samples[22] = {NAN};

    for (size_t i = 1; i < COUNT_OF(samples); i++)
        samples[i] = (double)i;
    ck_assert_double_eq(estimate_of(samples, 22, 1).mean, 11);
    ck_assert_double_eq_tol(estimate_of(samples, 22, 1).ci95, 2.086 * sqrt(38.5 / 21), 0.001);
    ck_assert(isnan(estimate_of(samples, 2, 1).ci95));
    ck_assert(isnan(estimate_of(samples, 1, 1).mean));
}
END_TEST

START_TEST(rates_are_bits_in_thousands_or_bytes_in_1024s)
{
    uint64_t bytes = 0;

    ck_assert(units_parse_rate("50mbit", &bytes, NULL) == 0 && bytes == 6250000);
    ck_assert(units_parse_rate("1.5Gbit", &bytes, NULL) == 0 && bytes == 187500000);
    ck_assert(units_parse_rate("138K", &bytes, NULL) == 0 && bytes == 138 * KIB);
    ck_assert_int_eq(units_parse_rate("mbit", &bytes, NULL), -EINVAL);
    ck_assert_int_eq(units_parse_rate("5mbps", &bytes, NULL), -EINVAL);
}
END_TEST

START_TEST(a_choice_draws_each_item_by_its_weight)
{
    static const double weights[] = {5, 0, 1, 3, 1};
    struct choice *choice = choice_create(weights, COUNT_OF(weights));
    struct random random = {1};
    double drawn[COUNT_OF(weights)] = {0};

    for (int i = 0; i < 100000; i++)
        drawn[choice_draw(choice, &random)]++;
    for (size_t i = 0; i < COUNT_OF(weights); i++)
        ck_assert_double_eq_tol(drawn[i], weights[i] * 10000, weights[i] * 300 + 0.5);
    choice_destroy(choice);
}
END_TEST

START_TEST(a_heap_gives_its_entries_in_order)
{
    struct random random = {2};
    struct heap heap = {0};
    struct heap_entry last = {-1, 0};

    for (uint64_t item = 0; item < 1000; item++)
        heap_push(&heap, (double)random_below(&random, 50), item);
    for (int i = 0; i < 1000; i++) {
        struct heap_entry next = heap_pop(&heap);

        ck_assert(next.key > last.key || (next.key == last.key && next.item > last.item));
        last = next;
    }
    heap_clear(&heap);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        a_range_includes_its_end_despite_rounding,
        a_bad_list_is_refused_and_leaves_the_old_one,
        every_combination_gets_the_mean_of_its_own_repeats,
        one_failed_trial_fails_the_sweep_with_its_cause,
        an_interval_uses_students_t_and_skips_what_is_missing,
        rates_are_bits_in_thousands_or_bytes_in_1024s,
        a_choice_draws_each_item_by_its_weight,
        a_heap_gives_its_entries_in_order,
        NULL,
    };

    return runner_suite("sweep", tests);
}
