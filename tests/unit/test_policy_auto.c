/* pnorm-auto: its preferences on small cases, and its bounds against LRU on seeded workloads. */
#include "base/numbers.h"
#include "policies/departed.h"
#include "policies/ranking.h"
#include "tests/unit/policy_letters.h"
#include "tests/unit/policy_workload.h"
#include "tests/unit/runner.h"

#include <stdlib.h>

START_TEST(it_is_the_default)
{
    ck_assert_str_eq(policy_defaults().name, "pnorm-auto");
}
END_TEST

START_TEST(at_equal_recency_and_counts_the_larger_object_stays)
{
    struct cache cache = cache_open("pnorm-auto", GIB);

    cache_admit(&cache, 'a', MIB);
    cache_admit(&cache, 'b', 1001);
    cache_admit(&cache, 'c', 1000);
    cache_admit(&cache, 'd', 5);
    ck_assert_str_eq(cache_drain(&cache), "dcba");
}
END_TEST

START_TEST(even_the_lru_blend_keeps_the_larger_of_equals)
{
    static const uint64_t sizes[] = {MIB, 1001, 1000, 5};
    struct ranking ranking = {0};

    for (uint32_t i = 0; i < COUNT_OF(sizes); i++) {
        ranking_add(&ranking, i, sizes[i], TALLY_ONE, 7);
        ranking_protect(&ranking, i, false);
    }
    ck_assert_uint_eq(ranking_plan(&ranking, &(struct blend){.p = 1, .recency = 1}, MIB), 4);
    for (uint32_t i = 0; i < COUNT_OF(sizes); i++)
        ck_assert_uint_eq(ranking.victims[i], 3 - i);
    ranking_clear(&ranking);
}
END_TEST

START_TEST(a_large_object_outlasts_slightly_newer_small_ones)
{
    struct cache cache = cache_open("pnorm-auto", MIB + 20 * KIB);

    cache_admit(&cache, 'a', MIB);
    for (int name = 'b'; name <= 'z'; name++) {
        cache.now++;
        cache_admit(&cache, name, KIB);
    }
    ck_assert_str_eq(cache.evicted, "bcdef");
    policy_destroy(cache.policy);
}
END_TEST

START_TEST(an_evicted_object_returns_with_its_count)
{
    struct cache cache = cache_open("pnorm-auto", 1);

    cache_play(&cache, "aaaba");
    ck_assert_str_eq(cache.evicted, "ab");
    ck_assert_uint_eq(policy_uses(cache.policy, cache.handles['a']), 4);
    policy_destroy(cache.policy);
}
END_TEST

START_TEST(restored_counts_outweigh_recency)
{
    struct cache cache = cache_open("pnorm-auto", 3);

    cache_restore(&cache, 'a', 1, 9);
    cache.now++;
    cache_restore(&cache, 'b', 1, 1);
    cache_play(&cache, "cde");
    ck_assert_str_eq(cache.evicted, "bc");
    policy_destroy(cache.policy);
}
END_TEST

START_TEST(departed_counts_age_and_survive_a_scan_in_bounded_memory)
{
    struct departed departed = {0};

    departed_put(&departed, 0, 8 * TALLY_ONE, 10);

    size_t buckets = departed.bucket_count;

    for (uint64_t key = 1; key < 200000; key++)
        departed_put(&departed, key, TALLY_ONE, 10);
    ck_assert_uint_eq(departed.bucket_count, buckets);
    departed_put(&departed, 1, TALLY_ONE, 20000);
    ck_assert_uint_gt(departed.bucket_count, buckets);
    departed_age(&departed);
    departed_age(&departed);
    ck_assert_uint_eq(tally_uses(departed_take(&departed, 0)), 4);
    ck_assert_uint_eq(departed_take(&departed, 0), 0);
    departed_clear(&departed);
}
END_TEST

static double against_lru(const struct trace *trace, uint64_t percent)
{
    uint64_t capacity = workload_unique_bytes(trace) * percent / 100;

    return (double)workload_replay(trace, "pnorm-auto", capacity) /
           (double)workload_replay(trace, "lru", capacity);
}

static void check_bounds(const char *name, double highest_mean)
{
    static const uint64_t percents[] = {1, 5, 20};
    struct trace trace = workload_make(workload_named(name), 10000, 1);
    double mean = 0;

    for (size_t i = 0; i < COUNT_OF(percents); i++) {
        double ratio = against_lru(&trace, percents[i]);

        ck_assert_msg(ratio <= 1.02, "%s at %ju%%: %.3f x LRU", name, (uintmax_t)percents[i],
                      ratio);
        mean += ratio / 3;
    }
    ck_assert_msg(mean <= highest_mean, "%s: a mean of %.3f x LRU", name, mean);
    free(trace.requests);
}

START_TEST(it_beats_lru_on_steady_popularity)
{
    check_bounds("zipf-0.9", 0.92);
}
END_TEST

START_TEST(it_beats_lru_when_scans_pass)
{
    check_bounds("scan", 0.92);
}
END_TEST

START_TEST(it_follows_shifts_in_popularity)
{
    check_bounds("shift", 0.98);
    check_bounds("many-shifts", 1);
}
END_TEST

START_TEST(it_matches_lru_when_only_recency_matters)
{
    check_bounds("recency", 1.01);
}
END_TEST

START_TEST(sampled_shadows_follow_a_shift_too)
{
    const struct recipe recipe = {.exponent = 0.6, .catalogue = 0.2, .shifts = 2, .spread = 1};
    struct trace trace = workload_make(&recipe, 90000, 1);

    ck_assert_double_le(against_lru(&trace, 20), 1.02);
    free(trace.requests);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        it_is_the_default,
        at_equal_recency_and_counts_the_larger_object_stays,
        even_the_lru_blend_keeps_the_larger_of_equals,
        a_large_object_outlasts_slightly_newer_small_ones,
        an_evicted_object_returns_with_its_count,
        restored_counts_outweigh_recency,
        departed_counts_age_and_survive_a_scan_in_bounded_memory,
        it_beats_lru_on_steady_popularity,
        it_beats_lru_when_scans_pass,
        it_follows_shifts_in_popularity,
        it_matches_lru_when_only_recency_matters,
        sampled_shadows_follow_a_shift_too,
        NULL,
    };

    return runner_suite("pnorm-auto", tests);
}
