#include "sim/adhoc/roaming.h"
#include "tests/unit/runner.h"

enum { STEPS = 300 };

static struct roaming_config small_world(void)
{
    return (struct roaming_config){.placement = PLACEMENT_DCG,
                                   .invalidation = PEER_CR,
                                   .hosts = 12,
                                   .items = 12,
                                   .side = 25,
                                   .range = 6,
                                   .speed = 2,
                                   .cache = 3,
                                   .period = 20,
                                   .update_interval = 20,
                                   .access_rate = 0.5,
                                   .access_slope = 0.001,
                                   .sample = 1,
                                   .ttl = PEER_MAX_HOPS,
                                   .log_size = 10000,
                                   .seed = 1};
}

static struct roaming_totals run(const struct roaming_config *config)
{
    struct roaming *world = roaming_create(config);

    for (int step = 0; step < STEPS; step++)
        roaming_step(world);
    struct roaming_totals totals = roaming_totals(world);

    roaming_destroy(world);
    return totals;
}

START_TEST(the_logs_verdicts_match_what_truly_happened)
{
    struct roaming_config config = small_world();

    for (config.invalidation = PEER_UB; config.invalidation <= PEER_CR; config.invalidation++) {
        struct roaming_totals totals = run(&config);

        ck_assert_uint_eq(totals.wrong_verdicts, 0);
        ck_assert_uint_eq(totals.verdicts[PEER_UNKNOWN], 0);
        ck_assert_uint_gt(totals.verdicts[PEER_STALE], totals.stale / 3);
        ck_assert_uint_gt(totals.verdicts[PEER_GOOD], (totals.tentative - totals.stale) / 3);
    }
}
END_TEST

START_TEST(sampling_leaves_the_replicas_alone_and_estimates_the_counts)
{
    struct roaming_config config = small_world();

    for (config.invalidation = PEER_UB; config.invalidation <= PEER_CR; config.invalidation++) {
        config.sample = 1;
        struct roaming_totals all = run(&config);

        config.sample = 4;
        struct roaming_totals some = run(&config);

        ck_assert_uint_gt(all.refills, 0);
        ck_assert_uint_eq(some.refills, all.refills);
        ck_assert_uint_eq(some.invalidation_traffic, all.invalidation_traffic);
        ck_assert_double_eq_tol(4.0 * (double)some.successes / (double)all.successes, 1, 0.1);
        ck_assert_double_eq_tol(4.0 * (double)some.stale / (double)all.stale, 1, 0.1);
    }
}
END_TEST

/* In each step each of the two floods a query (2) for the other's item, and gets one reply. */
START_TEST(two_hosts_in_touch_pay_the_packet_sizes_of_table_4)
{
    struct roaming_config config = small_world();

    config.hosts = config.items = 2;
    config.range = 100;
    config.access_rate = 1;
    config.access_slope = 0;
    config.update_interval = 1e12;
    for (config.invalidation = PEER_UB; config.invalidation <= PEER_CR; config.invalidation++) {
        struct roaming_totals totals = run(&config);
        bool cr = config.invalidation == PEER_CR;

        ck_assert_uint_eq(totals.successes, 4 * STEPS);
        ck_assert_uint_eq(totals.access_traffic, 2 * STEPS * (2 + (cr ? 3U : 4U)));
        ck_assert_uint_eq(totals.invalidation_traffic, cr ? 2 : 0);
        ck_assert_uint_eq(totals.table_traffic, cr ? 2 : 0);
    }
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        the_logs_verdicts_match_what_truly_happened,
        sampling_leaves_the_replicas_alone_and_estimates_the_counts,
        two_hosts_in_touch_pay_the_packet_sizes_of_table_4,
        NULL,
    };

    return runner_suite("roaming", tests);
}
