/* Cooperative caching's counts, values and replacement, on worked cases. */
#include "base/numbers.h"
#include "base/random.h"
#include "policies/cooperative/replace.h"
#include "policies/cooperative/value.h"
#include "tests/unit/runner.h"

#define assert_near(actual, expected) ck_assert_double_eq_tol(actual, expected, 1e-5)

static const struct coop_config CONFIG = {.warm_up = 50, .alpha_memory = 0.02, .shortest_span = 1};
static const struct coop_costs COSTS = {.access_rate = 0.001, .wait = 500, .download = 10};

static void hear(struct coop_item *item, enum coop_outcome outcome, unsigned queries)
{
    while (queries-- > 0)
        coop_count(&item->counts, &(struct coop_query){0}, outcome);
}

/* Cached at time 100, after 0.2 failures a slot. */
static struct coop_item admitted_item(void)
{
    struct coop_item item = coop_item_new(0);

    hear(&item, COOP_FAILED, 20);
    coop_item_admitted(&CONFIG, &item, 100);
    return item;
}

START_TEST(a_query_counts_once_under_its_highest_outcome_in_any_order)
{
    for (unsigned reports = 0; reports < 3 * 3 * 3 * 3; reports++) {
        struct coop_counts counts = {0};
        struct coop_query query = {0};
        unsigned highest = COOP_UNHEARD;

        for (unsigned i = 0, rest = reports; i < 4; i++, rest /= 3) {
            coop_count(&counts, &query, COOP_FAILED + rest % 3);
            highest = MAX(highest, COOP_FAILED + rest % 3);
        }
        for (unsigned outcome = COOP_FAILED; outcome <= COOP_CONNECTED; outcome++)
            ck_assert_uint_eq(coop_counted(&counts, outcome), outcome == highest);
    }
}
END_TEST

START_TEST(a_reply_to_a_query_from_before_a_restart_changes_nothing)
{
    struct coop_item item = coop_item_new(0);
    struct coop_query old = {0};

    coop_count(&item.counts, &old, COOP_FAILED);
    coop_item_admitted(&CONFIG, &item, 1);
    hear(&item, COOP_FAILED, 1);
    coop_count(&item.counts, &old, COOP_SUCCEEDED);
    ck_assert_uint_eq(coop_counted(&item.counts, COOP_FAILED), 1);
    ck_assert_uint_eq(coop_counted(&item.counts, COOP_SUCCEEDED), 0);
}
END_TEST

START_TEST(counts_wrap_at_neither_end)
{
    struct coop_item item = coop_item_new(0);
    struct coop_query query = {0};

    coop_count_failures(&item.counts, UINT32_MAX - 1);
    coop_count_failures(&item.counts, 5);
    coop_count(&item.counts, &query, COOP_FAILED);
    ck_assert_uint_eq(coop_counted(&item.counts, COOP_FAILED), UINT32_MAX);
    item = coop_item_new(1);
    coop_count(&item.counts, &query, COOP_SUCCEEDED);
    ck_assert_uint_eq(coop_counted(&item.counts, COOP_FAILED), 0);
}
END_TEST

START_TEST(an_absent_item_is_worth_less_once_a_copy_is_known_to_be_near)
{
    for (unsigned outcome = COOP_SUCCEEDED; outcome <= COOP_CONNECTED; outcome++) {
        struct coop_item item = coop_item_new(100);

        item.alpha = 0.5F;
        hear(&item, COOP_FAILED, 4);
        assert_near(coop_absent_value(&CONFIG, &item, &COSTS, 300), 5.5); /* (.001 + .01) 500 */
        hear(&item, outcome, 1);
        assert_near(coop_absent_value(&CONFIG, &item, &COSTS, 300), 5.01); /* .001 10 + .01 500 */
    }
}
END_TEST

START_TEST(a_copy_is_valued_by_earlier_failures_and_then_by_downloads)
{
    struct coop_item item = admitted_item();

    hear(&item, COOP_CONNECTED, 5);
    hear(&item, COOP_SUCCEEDED, 70);
    assert_near(coop_cached_value(&CONFIG, &item, &COSTS, 149), 0.5 + 0.2 * 490);
    assert_near(coop_cached_value(&CONFIG, &item, &COSTS, 150), 0.5 + 0.1 * 490);
}
END_TEST

START_TEST(rates_are_taken_over_at_least_the_shortest_span)
{
    struct coop_item item = coop_item_new(7);

    hear(&item, COOP_FAILED, 1);
    assert_near(coop_absent_value(&CONFIG, &item, &COSTS, 7), 500.5);
}
END_TEST

START_TEST(serving_peers_is_worth_nothing_when_the_origin_is_faster)
{
    struct coop_costs costs = {.access_rate = 2, .wait = 0.25, .download = 3};
    struct coop_item item = admitted_item();

    hear(&item, COOP_CONNECTED, 1000);
    assert_near(coop_cached_value(&CONFIG, &item, &costs, 200), 0.5);
    assert_near(coop_absent_value(&CONFIG, &item, &costs, 200), 0.5);
}
END_TEST

START_TEST(eviction_moves_alpha_to_the_connected_share_and_restarts_the_counts)
{
    struct coop_item item = admitted_item();

    hear(&item, COOP_CONNECTED, 1);
    hear(&item, COOP_FAILED, 3);
    coop_item_evicted(&CONFIG, &item, 200);
    assert_near(item.alpha, 0.02 + 0.98 * 0.25);
    assert_near(coop_absent_value(&CONFIG, &item, &COSTS, 300), 0.5);
}
END_TEST

START_TEST(alpha_stays_when_nothing_failed_or_connected)
{
    struct coop_item item = admitted_item();

    item.alpha = 0.5F;
    hear(&item, COOP_SUCCEEDED, 9);
    coop_item_evicted(&CONFIG, &item, 200);
    assert_near(item.alpha, 0.5);
}
END_TEST

START_TEST(alpha_can_come_from_the_failures_before_admission)
{
    struct coop_config config = CONFIG;
    struct coop_item item = admitted_item();

    config.alpha_from_prior = true;
    hear(&item, COOP_CONNECTED, 10);
    coop_item_evicted(&config, &item, 300);
    assert_near(item.alpha, 0.02 + 0.98 * 0.05 / (0.2 + 0.05));
}
END_TEST

START_TEST(a_value_never_goes_below_its_floor)
{
    struct random random = {1};

    for (unsigned round = 0; round < 100; round++) {
        struct coop_item item = admitted_item();
        unsigned start = 100 + (unsigned)random_below(&random, 100);

        hear(&item, COOP_CONNECTED, (unsigned)random_below(&random, 30));
        double floor = coop_cached_floor(&CONFIG, &item, &COSTS, start, 300);

        for (unsigned now = start; now <= (start < 150 ? 149 : 300); now++) {
            ck_assert_double_ge(coop_cached_value(&CONFIG, &item, &COSTS, now), floor);
            hear(&item, COOP_CONNECTED, random_below(&random, 50) == 0);
        }
    }
}
END_TEST

START_TEST(with_equal_sizes_only_a_higher_value_replaces_the_lowest)
{
    struct coop_candidate cached[] = {{9, 1, 2}, {1, 1, 5}, {4, 1, 2}};

    ck_assert_uint_eq(coop_choose_victims(cached, 3, 2, 1), 0);
    ck_assert_uint_eq(coop_choose_victims(cached, 3, 2.1, 1), 1);
    ck_assert_uint_eq(cached[0].key, 4);
}
END_TEST

START_TEST(a_large_newcomer_must_outweigh_all_its_victims)
{
    struct coop_candidate cached[] = {{1, KIB, 1}, {UINT64_MAX, GIB, 4}, {3, MIB, 2}};

    ck_assert_uint_eq(coop_choose_victims(cached, 3, 6, GIB + 1), 0);
    ck_assert_uint_eq(coop_choose_victims(cached, 3, 7, GIB + 1), 2);
    ck_assert_uint_eq(cached[0].key, UINT64_MAX);
    ck_assert_uint_eq(cached[1].key, 3);
    ck_assert_uint_eq(coop_choose_victims(cached, 3, 1e9, 2 * GIB), 0);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        a_query_counts_once_under_its_highest_outcome_in_any_order,
        a_reply_to_a_query_from_before_a_restart_changes_nothing,
        counts_wrap_at_neither_end,
        an_absent_item_is_worth_less_once_a_copy_is_known_to_be_near,
        a_copy_is_valued_by_earlier_failures_and_then_by_downloads,
        rates_are_taken_over_at_least_the_shortest_span,
        serving_peers_is_worth_nothing_when_the_origin_is_faster,
        eviction_moves_alpha_to_the_connected_share_and_restarts_the_counts,
        alpha_stays_when_nothing_failed_or_connected,
        alpha_can_come_from_the_failures_before_admission,
        a_value_never_goes_below_its_floor,
        with_equal_sizes_only_a_higher_value_replaces_the_lowest,
        a_large_newcomer_must_outweigh_all_its_victims,
        NULL,
    };

    return runner_suite("coop policy", tests);
}
