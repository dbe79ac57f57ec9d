/* The promises of policy.h, and the paper's examples. */
#include "base/numbers.h"
#include "policies/policy.h"
#include "tests/unit/runner.h"

#include <errno.h>

/* A cache of objects named by letters. */
struct cache {
    struct policy *policy;
    policy_handle handles['z' + 1];
    uint64_t used, capacity, now;
    char evicted[32]; /* in order */
    size_t evicted_count;
};

static struct cache open_with(struct policy_config config, uint64_t capacity)
{
    struct cache cache = {.policy = policy_create(&config), .capacity = capacity};

    ck_assert_ptr_nonnull(cache.policy);
    return cache;
}

static struct cache open_named(const char *name, uint64_t capacity)
{
    struct policy_config config = policy_defaults();

    config.name = name;
    config.capacity = 10 * capacity; /* so that S3-FIFO's small queue holds everything */
    return open_with(config, capacity);
}

static void note_victim(void *context, const struct policy_object *victim)
{
    struct cache *cache = context;

    ck_assert_ptr_eq(victim->owner, &cache->handles[victim->key]);
    cache->handles[victim->key] = POLICY_NONE;
    cache->used -= victim->size;
    cache->evicted[cache->evicted_count++] = (char)victim->key;
}

static int evict(struct cache *cache, uint64_t bytes)
{
    return policy_evict(cache->policy, bytes, cache->now, note_victim, cache);
}

static void admit(struct cache *cache, int name, uint64_t size)
{
    struct policy_object object = {(uint64_t)name, size, &cache->handles[name], 0};

    cache->handles[name] = policy_insert(cache->policy, &object, cache->now);
    cache->used += size;
    ck_assert_int_eq(evict(cache, excess(cache->used, cache->capacity)), 0);
    policy_protect(cache->policy, cache->handles[name], false);
}

static void admit_1_2_4_then_5(struct cache *cache)
{
    admit(cache, 'a', 1);
    admit(cache, 'b', 2);
    admit(cache, 'c', 4);
    admit(cache, 'd', 5);
}

START_TEST(refill_puts_back_the_largest_victim_that_fits)
{
    static const char *const names[] = {"pnorm", "pnorm-and", "pnorm-or"};

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        struct cache cache = open_named(names[i], 7);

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

    config.pnorm_refill = false;

    struct cache cache = open_with(config, 7);

    admit_1_2_4_then_5(&cache);
    ck_assert_str_eq(cache.evicted, "abc");
    policy_destroy(cache.policy);
}
END_TEST

/* The paper's figure 1: six objects compete for a capacity of 5, then a, b and f are read again
 * without being admitted. Returns the bytes that those three reads fetch. */
static uint64_t cost_of_reading_again(const char *name)
{
    struct cache cache = open_named(name, 10);

    for (int small = 'a'; small <= 'e'; small++)
        admit(&cache, small, 1);
    admit(&cache, 'f', 5);
    cache.now++;
    ck_assert_int_eq(evict(&cache, 5), 0);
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

    config.pnorm_p = 1e9;
    config.pnorm_refill = false;

    struct cache cache = open_with(config, 100);

    admit(&cache, 'a', 3);
    admit(&cache, 'b', 4);
    admit(&cache, 'c', 2);
    admit(&cache, 'd', 1);
    ck_assert_int_eq(evict(&cache, 10), 0);
    ck_assert_str_eq(cache.evicted, "dcab");
    policy_destroy(cache.policy);
}
END_TEST

START_TEST(at_equal_times_the_first_used_leaves_first)
{
    for (size_t i = 0; policy_name(i); i++) {
        struct cache cache = open_named(policy_name(i), 3);

        for (int name = 'a'; name <= 'c'; name++)
            admit(&cache, name, 1);
        for (int hit = 0; hit < 2; hit++) /* S3-FIFO overlooks a single hit */
            policy_touch(cache.policy, cache.handles['a'], cache.now);
        ck_assert_int_eq(evict(&cache, 3), 0);
        ck_assert_str_eq(cache.evicted, "bca");
        policy_destroy(cache.policy);
    }
}
END_TEST

START_TEST(nothing_leaves_when_too_much_is_protected)
{
    for (size_t i = 0; policy_name(i); i++) {
        struct cache cache = open_named(policy_name(i), 100);

        ck_assert_int_eq(evict(&cache, 1), -ENOSPC);
        admit(&cache, 'a', 10);
        admit(&cache, 'b', 20);
        policy_protect(cache.policy, cache.handles['a'], true);
        policy_protect(cache.policy, cache.handles['a'], true);
        ck_assert_uint_eq(policy_evictable_bytes(cache.policy), 20);
        ck_assert_int_eq(evict(&cache, 21), -ENOSPC);
        ck_assert_str_eq(cache.evicted, "");
        ck_assert_int_eq(evict(&cache, 20), 0);
        ck_assert_str_eq(cache.evicted, "b");
        policy_destroy(cache.policy);
    }
}
END_TEST

START_TEST(an_object_that_grows_keeps_its_recency)
{
    for (size_t i = 0; policy_name(i); i++) {
        struct cache cache = open_named(policy_name(i), 100);

        admit(&cache, 'a', 0);
        cache.now++;
        admit(&cache, 'b', 10);
        policy_protect(cache.policy, cache.handles['a'], true);
        policy_resize(cache.policy, cache.handles['a'], 10);
        cache.used += 10;
        policy_protect(cache.policy, cache.handles['a'], false);
        ck_assert_uint_eq(policy_evictable_bytes(cache.policy), 20);
        ck_assert_int_eq(evict(&cache, 1), 0);
        ck_assert_str_eq(cache.evicted, "a");
        policy_destroy(cache.policy);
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
        an_unknown_name_makes_no_policy,
        NULL,
    };

    return runner_suite("policy", tests);
}
