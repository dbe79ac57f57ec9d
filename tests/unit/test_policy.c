/* The promises of policy.h, and the paper's examples. */
#include "base/numbers.h"
#include "tests/unit/policy_letters.h"
#include "tests/unit/runner.h"

#include <errno.h>

static void admit_1_2_4_then_5(struct cache *cache)
{
    cache_admit(cache, 'a', 1);
    cache_admit(cache, 'b', 2);
    cache_admit(cache, 'c', 4);
    cache_admit(cache, 'd', 5);
}

START_TEST(refill_puts_back_the_largest_victim_that_fits)
{
    static const char *const names[] = {"pnorm", "pnorm-and", "pnorm-or", "pnorm-auto"};

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        struct cache cache = cache_open(names[i], 7);

        admit_1_2_4_then_5(&cache);
        ck_assert_str_eq(cache.evicted, "ac");
        ck_assert_uint_eq(cache.used, 2 + 5);
        policy_destroy(cache.policy);
    }
}
END_TEST

START_TEST(without_refill_every_victim_leaves)
{
    struct policy_config config = policy_defaults();

    config.name = "pnorm";
    config.pnorm_refill = false;

    struct cache cache = cache_open_with(config, 7);

    admit_1_2_4_then_5(&cache);
    ck_assert_str_eq(cache.evicted, "abc");
    policy_destroy(cache.policy);
}
END_TEST

/* The paper's figure 1: six objects compete for a capacity of 5, then a, b and f are read again
 * without being admitted. Returns the bytes that those three reads fetch. */
static uint64_t cost_of_reading_again(const char *name)
{
    struct cache cache = cache_open(name, 10);

    for (int small = 'a'; small <= 'e'; small++)
        cache_admit(&cache, small, 1);
    cache_admit(&cache, 'f', 5);
    cache.now++;
    ck_assert_int_eq(cache_evict(&cache, 5), 0);
    policy_destroy(cache.policy);
    return (cache.handles['a'] ? 0U : 1) + (cache.handles['b'] ? 0U : 1) +
           (cache.handles['f'] ? 0U : 5);
}

START_TEST(keeping_the_large_object_costs_2_where_slru_costs_5)
{
    ck_assert_uint_eq(cost_of_reading_again("pnorm-and"), 2);
    ck_assert_uint_eq(cost_of_reading_again("pnorm-or"), 2);
    ck_assert_uint_eq(cost_of_reading_again("slru"), 5);
}
END_TEST

START_TEST(a_huge_p_still_tells_sizes_apart_at_equal_recency)
{
    struct policy_config config = policy_defaults();

    config.name = "pnorm";
    config.pnorm_p = 1e9;
    config.pnorm_refill = false;

    struct cache cache = cache_open_with(config, 100);

    cache_admit(&cache, 'a', 3);
    cache_admit(&cache, 'b', 4);
    cache_admit(&cache, 'c', 2);
    cache_admit(&cache, 'd', 1);
    ck_assert_int_eq(cache_evict(&cache, 10), 0);
    ck_assert_str_eq(cache.evicted, "dcab");
    policy_destroy(cache.policy);
}
END_TEST

START_TEST(at_equal_times_the_first_used_leaves_first)
{
    for (size_t i = 0; policy_name(i); i++) {
        struct cache cache = cache_open(policy_name(i), 3);

        for (int name = 'a'; name <= 'c'; name++)
            cache_admit(&cache, name, 1);
        for (int hit = 0; hit < 2; hit++) /* S3-FIFO overlooks a single hit */
            policy_touch(cache.policy, cache.handles['a'], cache.now);
        ck_assert_int_eq(cache_evict(&cache, 3), 0);
        ck_assert_str_eq(cache.evicted, "bca");
        policy_destroy(cache.policy);
    }
}
END_TEST

START_TEST(nothing_leaves_when_too_much_is_protected)
{
    for (size_t i = 0; policy_name(i); i++) {
        struct cache cache = cache_open(policy_name(i), 100);

        ck_assert_int_eq(cache_evict(&cache, 1), -ENOSPC);
        cache_admit(&cache, 'a', 10);
        cache_admit(&cache, 'b', 20);
        policy_protect(cache.policy, cache.handles['a'], true);
        policy_protect(cache.policy, cache.handles['a'], true);
        ck_assert_uint_eq(policy_evictable_bytes(cache.policy), 20);
        ck_assert_int_eq(cache_evict(&cache, 21), -ENOSPC);
        ck_assert_str_eq(cache.evicted, "");
        ck_assert_int_eq(cache_evict(&cache, 20), 0);
        ck_assert_str_eq(cache.evicted, "b");
        policy_destroy(cache.policy);
    }
}
END_TEST

START_TEST(an_object_that_grows_keeps_its_recency)
{
    for (size_t i = 0; policy_name(i); i++) {
        struct cache cache = cache_open(policy_name(i), 100);

        cache_admit(&cache, 'a', 0);
        cache.now++;
        cache_admit(&cache, 'b', 10);
        policy_protect(cache.policy, cache.handles['a'], true);
        policy_resize(cache.policy, cache.handles['a'], 10);
        cache.used += 10;
        policy_protect(cache.policy, cache.handles['a'], false);
        ck_assert_uint_eq(policy_evictable_bytes(cache.policy), 20);
        ck_assert_int_eq(cache_evict(&cache, 1), 0);
        ck_assert_str_eq(cache.evicted, "a");
        policy_destroy(cache.policy);
    }
}
END_TEST

START_TEST(uses_count_on_from_what_was_restored)
{
    for (size_t i = 0; policy_name(i); i++) {
        struct cache cache = cache_open(policy_name(i), 100);

        cache_restore(&cache, 'a', 1, 7);
        cache_restore(&cache, 'b', 1, UINT32_MAX);
        cache_play(&cache, "abcdd");
        ck_assert_uint_eq(policy_uses(cache.policy, cache.handles['a']), 8);
        ck_assert_uint_gt(policy_uses(cache.policy, cache.handles['b']), 4000);
        ck_assert_uint_eq(policy_uses(cache.policy, cache.handles['c']), 1);
        ck_assert_uint_eq(policy_uses(cache.policy, cache.handles['d']), 2);
        policy_destroy(cache.policy);
    }
}
END_TEST

/* The mount inserts a file when it learns of it, and touches it when the open succeeds. */
START_TEST(the_open_that_brings_an_object_in_is_one_use)
{
    for (size_t i = 0; policy_name(i); i++) {
        struct cache cache = cache_open(policy_name(i), 100);
        struct policy_object object = {.key = 'a', .owner = &cache.handles['a']};
        policy_handle handle = policy_insert(cache.policy, &object, cache.now);

        policy_touch(cache.policy, handle, ++cache.now);
        policy_resize(cache.policy, handle, ++cache.used);
        policy_protect(cache.policy, handle, false);
        ck_assert_uint_eq(policy_uses(cache.policy, handle), 1);
        cache_play(&cache, "b");
        ck_assert_str_eq(cache_drain(&cache), "ab");
    }
}
END_TEST

START_TEST(an_unknown_name_makes_no_policy)
{
    struct policy_config config = policy_defaults();

    config.name = "fifo";
    ck_assert_ptr_null(policy_create(&config));
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        refill_puts_back_the_largest_victim_that_fits,
        without_refill_every_victim_leaves,
        keeping_the_large_object_costs_2_where_slru_costs_5,
        a_huge_p_still_tells_sizes_apart_at_equal_recency,
        at_equal_times_the_first_used_leaves_first,
        nothing_leaves_when_too_much_is_protected,
        an_object_that_grows_keeps_its_recency,
        uses_count_on_from_what_was_restored,
        the_open_that_brings_an_object_in_is_one_use,
        an_unknown_name_makes_no_policy,
        NULL,
    };

    return runner_suite("policy", tests);
}
