#include "base/memory.h"
#include "tests/unit/broadcast_rig.h"
#include "tests/unit/runner.h"

#include <math.h>

/* With PIX and one period, the value a byte is in proportion to `worth`. */
static void set_item(struct rig *rig, uint32_t item, uint64_t size, double worth)
{
    rig->items[item].size = size;
    rig->items[item].probability = worth * (double)size / 1024;
}

/* Holds items 0, 1 and 2, of sizes 1, 4 and 5 and in rising worth, and has no room left. */
static struct broadcast *full_cache(struct rig *rig)
{
    rig_init(rig);
    set_item(rig, 0, 1, 1);
    set_item(rig, 1, 4, 2);
    set_item(rig, 2, 5, 8);

    struct broadcast *cache = rig_cache(rig, "pix", 10);

    for (uint32_t item = 0; item < 3; item++)
        ck_assert(broadcast_offer(cache, item, 10 * item).admitted);
    return cache;
}

static unsigned held_set(const struct broadcast *cache)
{
    unsigned set = 0;

    for (uint32_t item = 0; item < RIG_ITEMS; item++)
        set |= (unsigned)broadcast_holds(cache, item) << item;
    return set;
}

START_TEST(a_newcomer_displaces_only_what_it_needs_of_what_is_worth_less_a_byte)
{
    static const struct {
        uint64_t size;
        double worth;
        unsigned held;
    } cases[] = {
        {1, 4, 0xe},   /* one victim */
        {5, 4, 0xc},   /* two */
        {4, 4, 0xd},   /* the second frees enough, so the first stays */
        {6, 4, 0x7},   /* the third is worth more, so none goes */
        {1, 1, 0x7},   /* a tie favours the resident */
        {10, 16, 0x8}, /* all */
        {11, 16, 0x7}, /* larger than the cache */
    };

    for (size_t i = 0; i < sizeof(cases) / sizeof(cases[0]); i++) {
        struct rig rig;
        struct broadcast *cache = full_cache(&rig);

        set_item(&rig, 3, cases[i].size, cases[i].worth);
        broadcast_offer(cache, 3, 30);
        ck_assert_uint_eq(held_set(cache), cases[i].held);
        broadcast_destroy(cache);
    }
}
END_TEST

START_TEST(the_next_admission_mends_a_cache_that_has_shrunk)
{
    struct rig rig;
    struct broadcast *cache = full_cache(&rig);

    broadcast_set_capacity(cache, 6);
    set_item(&rig, 3, 1, 4);
    ck_assert_uint_eq(broadcast_offer(cache, 3, 30).victim_count, 2);
    ck_assert_uint_eq(held_set(cache), 0xc);
    broadcast_destroy(cache);
}
END_TEST

START_TEST(ties_are_broken_evenly)
{
    struct rig rig;
    unsigned evictions[4] = {0};

    rig_init(&rig);
    rig.items[4].probability = 0.5;
    struct broadcast *cache = rig_cache(&rig, "pix", 4);

    for (unsigned round = 0; round < 1000; round++) {
        broadcast_drop(cache, 4);
        for (uint32_t item = 0; item < 4; item++)
            broadcast_hold(cache, item);
        evictions[broadcast_offer(cache, 4, 40 + 100 * round).victims[0]]++;
    }
    for (size_t item = 0; item < 4; item++)
        ck_assert_double_eq_tol(evictions[item], 250, 50);
    broadcast_destroy(cache);
}
END_TEST

START_TEST(the_schedule_follows_early_late_and_lost_broadcasts_and_changes)
{
    struct rig rig;

    rig_init(&rig);
    rig.items[1].period = 25;
    struct broadcast *cache = rig_cache(&rig, "pt", 1);

    broadcast_offer(cache, 1, 9.9);
    ck_assert_double_eq(broadcast_due(cache, 1, 9.9), 35);
    broadcast_offer(cache, 2, 20.1);
    ck_assert_double_eq(broadcast_due(cache, 2, 20.1), 120);
    ck_assert_double_eq(broadcast_due(cache, 1, 1e9 + 10), 1e9 + 35);
    rig.items[1].phase = 12;
    broadcast_refresh(cache, 1e9 + 10);
    ck_assert_double_eq(broadcast_due(cache, 1, 1e9 + 10), 1e9 + 12);
    broadcast_destroy(cache);
}
END_TEST

static void check_offer(struct broadcast *cache, const struct rig *rig, uint32_t item, double now,
                        uint64_t capacity)
{
    unsigned expected = held_set(cache);
    struct broadcast_verdict verdict = broadcast_offer(cache, item, now);
    double value = broadcast_value(cache, item, now);
    uint64_t used = 0;

    ck_assert(isfinite(value) && value >= 0 && (verdict.admitted || verdict.victim_count == 0));
    for (size_t i = 0; i < verdict.victim_count; i++)
        expected ^= 1U << verdict.victims[i];
    ck_assert_uint_eq(held_set(cache), expected ^ (unsigned)verdict.admitted << item);
    for (uint32_t other = 0; other < RIG_ITEMS; other++)
        used += broadcast_holds(cache, other) ? rig->items[other].size : 0;
    ck_assert(used <= capacity);
    ck_assert(broadcast_holds(cache, item) || used + rig->items[item].size > capacity);
}

static void run_at_random(size_t policy, uint32_t sample)
{
    struct broadcast_config config = {policy, 15, sample, 1};
    struct random random = {policy};
    struct rig rig;
    double now = 0;

    rig_init(&rig);
    for (size_t i = 0; i < RIG_ITEMS; i++) {
        rig.items[i].size = i;
        rig.items[i].period = 0.1 * (double)(100 << i % 4);
    }
    struct broadcast *cache = broadcast_create(&config, &rig.model, now);

    for (unsigned step = 0; step < 1000; step++) {
        uint32_t item = (uint32_t)random_below(&random, RIG_ITEMS);

        now += 5 * (double)random_below(&random, 3);
        if (step % 50 == 0)
            rig_draw_habits(&rig, &random);
        if (step % 120 == 0)
            broadcast_refresh(cache, now);
        if (step % 7 == 0)
            broadcast_request(cache, item, step % 2 ? now : broadcast_due(cache, item, now));
        else
            check_offer(cache, &rig, item, now, config.capacity);
    }
    broadcast_destroy(cache);
}

START_TEST(every_policy_keeps_its_books_with_unequal_items_and_changing_habits)
{
    for (size_t policy = 0; broadcast_policy_name(policy); policy++) {
        run_at_random(policy, 0);
        run_at_random(policy, 2);
    }
}
END_TEST

START_TEST(sampling_fills_a_large_cache_with_the_better_items)
{
    enum { COUNT = 100000, ROOM = 20000 };
    struct broadcast_item *items = memory_zeroed(COUNT, sizeof(*items));
    struct broadcast_model model = {items, COUNT, 1};
    struct broadcast_config config = {.capacity = ROOM, .sample = 32};
    unsigned best_held = 0;

    for (uint32_t i = 0; i < COUNT; i++)
        items[i] = (struct broadcast_item){1, i, COUNT, i % 5 == 0 ? 4e-5 : 2.5e-6, NULL, 0};
    struct broadcast *cache = broadcast_create(&config, &model, 0);

    for (uint32_t i = 0; i < COUNT; i++)
        broadcast_offer(cache, i, i);
    for (uint32_t i = 0; i < COUNT; i += 5)
        best_held += broadcast_holds(cache, i);
    ck_assert_uint_gt(best_held, ROOM * 95 / 100);
    broadcast_destroy(cache);
    free(items);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        a_newcomer_displaces_only_what_it_needs_of_what_is_worth_less_a_byte,
        the_next_admission_mends_a_cache_that_has_shrunk,
        ties_are_broken_evenly,
        the_schedule_follows_early_late_and_lost_broadcasts_and_changes,
        every_policy_keeps_its_books_with_unequal_items_and_changing_habits,
        sampling_fills_a_large_cache_with_the_better_items,
        NULL,
    };

    return runner_suite("broadcast", tests);
}
