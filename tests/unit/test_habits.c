#include "base/random.h"
#include "policies/broadcast/habits.h"
#include "tests/unit/runner.h"

#include <math.h>

START_TEST(successors_and_think_times_are_learned_without_the_waits)
{
    struct habits habits;
    struct random random = {1};
    double now = 0;

    habits_init(&habits, 100);
    for (int i = 0; i < 40; i++) {
        habits_note_open(&habits, 1, "a", 9, now);
        habits_note_open(&habits, 1, "a", 9, now += 1);
        habits_note_served(&habits, 1, now += 100 * random_unit(&random));
        now += i % 4 ? 4 + i % 2 * 2 : 20;
        habits_note_open(&habits, i % 4 ? 2 : 3, "", 9, now);
    }
    const struct habit *habit = habits_find(&habits, 1);

    ck_assert_double_eq(habit->count / habits.count, 0.5);
    ck_assert_uint_eq(habit->links[0].key, 2);
    ck_assert_float_eq(habit->links[0].count / habit->followed, 0.75F);
    ck_assert_float_eq_tol(habit->links[0].think, 16.0F / 3, 0.1F);
    ck_assert_float_eq_tol(habit->links[0].variance, 8.0F / 9, 0.1F);
    ck_assert_uint_eq(habit->links[1].key, 3);
    ck_assert_float_eq_tol(habit->links[1].think, 20, 0.001F);
    ck_assert_float_eq(habit->links[2].count, 0);
    habits_clear(&habits);
}
END_TEST

START_TEST(a_new_habit_displaces_an_old_one)
{
    struct habits habits;

    habits_init(&habits, 100);
    for (int i = 0; i < 1050; i++) {
        habits_note_open(&habits, 1, "a", 9, i);
        habits_note_open(&habits, i < 1000 ? 2 : 3, "", 9, i);
    }
    ck_assert_uint_eq(habits_find(&habits, 1)->links[0].key, 3);
    habits_clear(&habits);
}
END_TEST

START_TEST(any_history_stays_bounded_and_comes_back_from_its_bytes)
{
    struct habits habits, copy;
    struct random random = {2};
    struct buffer bytes = {0}, again = {0};

    habits_init(&habits, 50);
    habits_init(&copy, 50);
    for (int i = 0; i < 20000; i++)
        habits_note_open(&habits, (uint64_t)(200 * pow(random_unit(&random), 3)), "name", 9, i);
    ck_assert_uint_eq(habits.files.count, 50);
    habits_encode(&habits, &bytes);
    ck_assert(!habits_decode(&copy, bytes.bytes, bytes.length - 1));
    ck_assert_uint_eq(copy.files.count, 0);
    ck_assert(habits_decode(&copy, bytes.bytes, bytes.length));
    ck_assert_double_eq_tol(copy.count, habits.count, 0.01);
    habits_encode(&copy, &again);
    ck_assert_uint_eq(again.length, bytes.length);
    ck_assert_mem_eq(again.bytes, bytes.bytes, bytes.length);
    buffer_clear(&again);
    buffer_clear(&bytes);
    habits_clear(&copy);
    habits_clear(&habits);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        successors_and_think_times_are_learned_without_the_waits,
        a_new_habit_displaces_an_old_one,
        any_history_stays_bounded_and_comes_back_from_its_bytes,
        NULL,
    };

    return runner_suite("habits", tests);
}
