#include "tests/unit/broadcast_rig.h"
#include "tests/unit/runner.h"

#include <math.h>

#define assert_value(cache, item, now, expected)                                                   \
    ck_assert_double_eq_tol(broadcast_value(cache, item, now), expected, 1e-9)

START_TEST(pix_weighs_the_period_and_pt_the_time_until_due)
{
    struct rig rig;

    rig_init(&rig);
    rig.items[3].period = 50;
    rig.items[3].size = 2;
    struct broadcast *pix = rig_cache(&rig, "pix", 1), *pt = rig_cache(&rig, "pt", 1);

    assert_value(pix, 3, 5, 0.1 * 50 / 2);
    assert_value(pt, 3, 5, 0.1 * 25 / 2);
    assert_value(pt, 3, 30, 0.1 * 50 / 2);
    broadcast_destroy(pix);
    broadcast_destroy(pt);
}
END_TEST

START_TEST(cb_pt_counts_the_wait_beyond_each_partner)
{
    struct rig rig;

    rig_init(&rig);
    rig_link(&rig, 5, (struct broadcast_link){9, 0.5, 0, 0});
    rig_link(&rig, 5, (struct broadcast_link){2, 0.3, 0, 0});
    rig_link(&rig, 5, (struct broadcast_link){7, 0.2, 0, 0});
    struct broadcast *cache = rig_cache(&rig, "cb-pt", 1);

    broadcast_hold(cache, 9);
    assert_value(cache, 5, 5, 0.5 * 45 + 0.3 * 30);
    assert_value(cache, 5, 25, 0.5 * 25);
    assert_value(cache, 5, 50, 0.5 * 100 + 0.3 * 30 + 0.2 * 80);
    broadcast_destroy(cache);
}
END_TEST

static double cb_pt_by_definition(struct broadcast *cache, const struct rig *rig, uint32_t item,
                                  double now)
{
    double sum = 0;

    for (size_t i = 0; i < rig->items[item].link_count; i++) {
        uint32_t other = rig->links[item][i].item;
        double ready = broadcast_holds(cache, other) ? now : broadcast_due(cache, other, now);

        sum += rig->links[item][i].probability * fmax(broadcast_due(cache, item, now) - ready, 0);
    }
    return sum;
}

START_TEST(cb_pt_running_sums_match_the_definition)
{
    struct random random = {1};
    struct rig rig;
    double now = 0;

    rig_init(&rig);
    rig.items[4].period = 30;
    struct broadcast *cache = rig_cache(&rig, "cb-pt", 4);

    for (unsigned step = 0; step < 500; step++) {
        if (step % 100 == 0) {
            rig_draw_habits(&rig, &random);
            broadcast_refresh(cache, now);
        }
        now += 40 * random_unit(&random);
        broadcast_offer(cache, (uint32_t)random_below(&random, RIG_ITEMS), now);
        for (uint32_t item = 0; item < RIG_ITEMS; item++)
            assert_value(cache, item, now, cb_pt_by_definition(cache, &rig, item, now));
    }
    broadcast_destroy(cache);
}
END_TEST

/* Equations 4 and 5 by the midpoint rule, for a density from 25 to 65. */
static double rib_pt_by_integration(double now, double due)
{
    double wait = 0, survival = 0;

    for (unsigned i = 0; i < 10000; i++) {
        double time = now + (i + 0.5) / 100, mass = fmax(20 - fabs(time - 45), 0) / 400 / 100;

        survival += mass;
        wait += mass * fmax(due - time, 0);
    }
    return survival > 0 ? wait / survival : 0;
}

START_TEST(rib_pt_matches_its_integral_before_during_and_after_the_think_time)
{
    for (uint32_t item = 1; item < RIG_ITEMS; item++) {
        struct rig rig;

        rig_init(&rig);
        rig_link(&rig, 0, (struct broadcast_link){item, 0.25, 35, 20});
        struct broadcast *cache = rig_cache(&rig, "rib-pt", 1);

        broadcast_request(cache, 0, 10);
        for (unsigned now = 0; now < 80; now += 4) {
            double expected = 0.25 * rib_pt_by_integration(now, broadcast_due(cache, item, now));

            ck_assert_double_eq_tol(broadcast_value(cache, item, now), expected, 1e-4);
            assert_value(cache, 0, now, 0);
        }
        broadcast_destroy(cache);
    }
}
END_TEST

/* The reader goes from item 0 to 5, 9, 8 and 7, exactly 10 after each is served. */
static struct broadcast *chain(struct rig *rig, const char *policy)
{
    static const uint32_t path[] = {0, 5, 9, 8, 7};

    rig_init(rig);
    for (size_t i = 0; i < 4; i++)
        rig_link(rig, path[i], (struct broadcast_link){path[i + 1], 1, 10, 0});
    struct broadcast *cache = rig_cache(rig, policy, 4);

    broadcast_request(cache, 0, 0);
    return cache;
}

START_TEST(rib_pt2_values_the_later_requests_that_rib_pt_ignores)
{
    struct rig rig;
    struct broadcast *cache = chain(&rig, "rib-pt");

    assert_value(cache, 5, 0, 50 - 10);
    assert_value(cache, 9, 0, 0);
    broadcast_destroy(cache);

    cache = chain(&rig, "rib-pt2");
    broadcast_hold(cache, 5);
    broadcast_hold(cache, 9);
    broadcast_hold(cache, 8);
    assert_value(cache, 5, 0, (50.0 - 10) / 40);
    assert_value(cache, 9, 0, (90.0 - 20) / 40);
    assert_value(cache, 7, 0, (70.0 - 40) / 40);
    assert_value(cache, 6, 0, 0);
    broadcast_destroy(cache);
}
END_TEST

START_TEST(rib_pt2_expects_a_miss_to_hold_up_the_requests_after_it)
{
    struct rig rig;
    struct broadcast *cache = chain(&rig, "rib-pt2");

    /* Item 5 comes at 50 and item 9 at 90, so item 8 goes by before it is wanted. */
    assert_value(cache, 9, 0, (90.0 - 60) / 90);
    assert_value(cache, 8, 0, 0);
    broadcast_destroy(cache);
}
END_TEST

START_TEST(rib_pt2_gives_up_on_a_link_whose_time_has_passed)
{
    struct rig rig;

    rig_init(&rig);
    rig_link(&rig, 0, (struct broadcast_link){8, 0.9, 5, 2});
    rig_link(&rig, 0, (struct broadcast_link){9, 0.1, 30, 2});
    struct broadcast *cache = rig_cache(&rig, "rib-pt2", 1);

    broadcast_request(cache, 0, 0);
    ck_assert_double_gt(broadcast_value(cache, 8, 0), broadcast_value(cache, 9, 0));
    ck_assert_double_gt(broadcast_value(cache, 9, 10), 10 * broadcast_value(cache, 8, 10));
    broadcast_destroy(cache);
}
END_TEST

START_TEST(rib_pt2_is_pt_when_no_link_is_alive)
{
    struct rig rig;
    struct broadcast *cache = chain(&rig, "rib-pt2");

    for (uint32_t item = 0; item < RIG_ITEMS; item++)
        assert_value(cache, item, 15, 0.1 * (broadcast_due(cache, item, 15) - 15));
    broadcast_destroy(cache);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        pix_weighs_the_period_and_pt_the_time_until_due,
        cb_pt_counts_the_wait_beyond_each_partner,
        cb_pt_running_sums_match_the_definition,
        rib_pt_matches_its_integral_before_during_and_after_the_think_time,
        rib_pt2_values_the_later_requests_that_rib_pt_ignores,
        rib_pt2_expects_a_miss_to_hold_up_the_requests_after_it,
        rib_pt2_gives_up_on_a_link_whose_time_has_passed,
        rib_pt2_is_pt_when_no_link_is_alive,
        NULL,
    };

    return runner_suite("broadcast values", tests);
}
