/* GDSF, SIEVE and S3-FIFO on cases worked by hand. */
#include "tests/unit/policy_letters.h"
#include "tests/unit/runner.h"

START_TEST(gdsf_evicts_the_fewest_uses_a_byte)
{
    struct cache cache = cache_open("gdsf", 100);

    cache_admit(&cache, 'a', 2);
    cache_admit(&cache, 'b', 4);
    cache_admit(&cache, 'c', 8);
    cache_play(&cache, "cc"); /* 1/2, 1/4 and 3/8 */
    ck_assert_str_eq(cache_drain(&cache), "bca");
}
END_TEST

START_TEST(gdsf_ages_by_raising_the_floor)
{
    struct cache cache = cache_open("gdsf", 2);

    cache_play(&cache, "aaabcde"); /* a stays at 3 while b, c and d enter at 1, 2 and 3 */
    ck_assert_str_eq(cache.evicted, "bca");
    policy_destroy(cache.policy);
}
END_TEST

START_TEST(gdsf_prices_an_object_at_the_size_it_grew_to)
{
    struct cache cache = cache_open("gdsf", 100);

    cache_admit(&cache, 'a', 4);
    cache_admit(&cache, 'b', 0);
    policy_resize(cache.policy, cache.handles['b'], 8);
    cache.used += 8;
    ck_assert_str_eq(cache_drain(&cache), "ba");
}
END_TEST

START_TEST(sieve_resumes_where_its_hand_stopped)
{
    struct cache cache = cache_open("sieve", 3);

    cache_play(&cache, "abcadef"); /* a loses its mark to d, but the hand does not come back */
    ck_assert_str_eq(cache.evicted, "bcd");
    policy_destroy(cache.policy);
}
END_TEST

START_TEST(sieve_goes_round_after_taking_the_newest)
{
    struct cache cache = cache_open("sieve", 3);

    cache_play(&cache, "abcabde");
    ck_assert_str_eq(cache.evicted, "ca");
    policy_destroy(cache.policy);
}
END_TEST

START_TEST(s3_fifo_promotes_after_two_hits)
{
    struct cache cache = cache_open("s3-fifo", 10);

    cache_play(&cache, "aaabbcdefghijkl");
    ck_assert_str_eq(cache_drain(&cache), "bcdefghijkla");
}
END_TEST

START_TEST(s3_fifo_sends_a_returning_ghost_to_the_main_queue)
{
    struct cache cache = cache_open("s3-fifo", 10);

    cache_play(&cache, "abcdefghijkal");
    ck_assert_str_eq(cache_drain(&cache), "abcdefghijkla");
}
END_TEST

START_TEST(s3_fifo_gives_a_lap_for_each_hit_in_the_main_queue)
{
    struct cache cache = cache_open("s3-fifo", 10);

    cache_play(&cache, "aaabbbcccd");
    ck_assert_int_eq(cache_evict(&cache, 1), 0);
    cache_play(&cache, "aab");
    ck_assert_str_eq(cache_drain(&cache), "dcba");
}
END_TEST

START_TEST(s3_fifo_declines_what_its_small_queue_cannot_hold_but_still_takes_it)
{
    struct cache cache = cache_open("s3-fifo", 100);

    ck_assert(policy_admits(cache.policy, 10));
    ck_assert(!policy_admits(cache.policy, 11));
    cache_admit(&cache, 'a', 100);
    ck_assert_str_eq(cache_drain(&cache), "a");
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        gdsf_evicts_the_fewest_uses_a_byte,
        gdsf_ages_by_raising_the_floor,
        gdsf_prices_an_object_at_the_size_it_grew_to,
        sieve_resumes_where_its_hand_stopped,
        sieve_goes_round_after_taking_the_newest,
        s3_fifo_promotes_after_two_hits,
        s3_fifo_sends_a_returning_ghost_to_the_main_queue,
        s3_fifo_gives_a_lap_for_each_hit_in_the_main_queue,
        s3_fifo_declines_what_its_small_queue_cannot_hold_but_still_takes_it,
        NULL,
    };

    return runner_suite("policy baselines", tests);
}
