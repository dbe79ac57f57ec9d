#include "base/memory.h"
#include "base/numbers.h"
#include "sim/trace/replay.h"
#include "sim/trace/synthetic.h"
#include "tests/unit/runner.h"

#include <math.h>

static const struct synthetic_config SMALL = {
    .objects = 200,
    .requests = 10000,
    .zipf = 1,
    .median_size = 100,
    .size_spread = 1,
    .scans = 1,
    .seed = 1,
};

static struct tape make_tape(const struct trace_request *requests, size_t count)
{
    struct tape tape = {0};

    ck_assert_int_eq(tape_append(&tape, requests, count, NULL), 0);
    ck_assert_int_eq(tape_seal(&tape, true, NULL), 0);
    return tape;
}

static struct tape make_synthetic(struct synthetic_config config)
{
    struct tape tape = {0};

    ck_assert_int_eq(synthetic_append(&tape, &config, NULL), 0);
    ck_assert_int_eq(tape_seal(&tape, true, NULL), 0);
    return tape;
}

static uint32_t *objects_of(const struct tape *tape)
{
    uint32_t *objects = memory_zeroed(tape->requests, sizeof(*objects));

    ck_assert_int_eq(tape_read(tape, 0, tape->requests, objects, NULL), 0);
    return objects;
}

/* NULL names Belady. */
static struct replay_totals replay(const struct tape *tape, const char *name, uint64_t capacity)
{
    struct policy_config config = policy_defaults();
    struct replay_totals totals;
    struct trial trial = {0};

    config.name = name;
    config.capacity = capacity;
    ck_assert_int_eq(name ? replay_policy(tape, &config, &trial, &totals, NULL)
                          : replay_belady(tape, capacity, &trial, &totals, NULL),
                     0);
    return totals;
}

START_TEST(an_object_keeps_its_first_size_and_one_too_large_evicts_nothing)
{
    static const struct trace_request requests[] = {{0, 4}, {9, 11}, {0, 99}, {9, 1}, {0, 4}};
    struct tape tape = make_tape(requests, COUNT_OF(requests));

    ck_assert_uint_eq(tape.unique_bytes, 15);
    for (int i = 0; i < 2; i++) {
        struct replay_totals totals = replay(&tape, i ? "lru" : NULL, 10);

        ck_assert_uint_eq(totals.misses, 3);
        ck_assert_double_eq(totals.bytes, 34);
        ck_assert_double_eq(totals.missed_bytes, 26);
    }
    tape_clear(&tape);
}
END_TEST

START_TEST(the_textbook_string_misses_nine_times_under_belady_and_twelve_under_lru)
{
    static const char pages[] = "70120304230321201701";
    struct trace_request requests[sizeof(pages) - 1];

    for (size_t i = 0; i < COUNT_OF(requests); i++)
        requests[i] = (struct trace_request){(uint64_t)pages[i], 1};

    struct tape tape = make_tape(requests, COUNT_OF(requests));

    ck_assert_uint_eq(replay(&tape, NULL, 3).misses, 9);
    ck_assert_uint_eq(replay(&tape, "lru", 3).misses, 12);
    tape_clear(&tape);
}
END_TEST

/* With plain searches in place of the heap and the stored future. */
static uint64_t count_belady_misses(const struct tape *tape, uint64_t capacity)
{
    uint32_t *objects = objects_of(tape);
    uint64_t *needed = memory_zeroed(tape->objects, sizeof(*needed)); /* 0 if not cached */
    uint64_t misses = 0, used = 0;

    for (uint64_t now = 0; now < tape->requests; now++) {
        uint64_t size = tape->sizes[objects[now]], next = now + 1;
        bool miss = !needed[objects[now]];

        misses += miss;
        if (size > capacity)
            continue;
        for (used += miss ? size : 0; used > capacity;) {
            size_t victim = 0;

            for (size_t i = 0; i < tape->objects; i++)
                victim = needed[i] > needed[victim] ? i : victim;
            needed[victim] = 0;
            used -= tape->sizes[victim];
        }
        while (next < tape->requests && objects[next] != objects[now])
            next++;
        needed[objects[now]] = next;
    }
    free(needed);
    free(objects);
    return misses;
}

START_TEST(belady_agrees_with_a_brute_force_model)
{
    struct tape tape = make_synthetic(SMALL);

    for (uint64_t capacity = 200; capacity < tape.unique_bytes; capacity *= 3)
        ck_assert_uint_eq(replay(&tape, NULL, capacity).misses,
                          count_belady_misses(&tape, capacity));
    tape_clear(&tape);
}
END_TEST

START_TEST(no_policy_beats_belady_on_equal_sizes)
{
    struct synthetic_config config = SMALL;

    config.size_spread = 0;

    struct tape tape = make_synthetic(config);
    uint64_t least = replay(&tape, NULL, 3000).misses;

    for (size_t i = 0; policy_name(i); i++)
        ck_assert_uint_lt(least, replay(&tape, policy_name(i), 3000).misses);
    tape_clear(&tape);
}
END_TEST

START_TEST(a_tape_longer_than_its_memory_reads_back_with_its_future)
{
    enum { OBJECTS = 100003, LENGTH = 80 * TAPE_BATCH };
    struct tape tape = {0};
    uint64_t *next = memory_zeroed(LENGTH, sizeof(*next)), wrong = 0;

    for (uint64_t first = 0; first < LENGTH; first += TAPE_BATCH) {
        struct trace_request requests[TAPE_BATCH];

        for (size_t i = 0; i < TAPE_BATCH; i++)
            requests[i] = (struct trace_request){(first + i) % OBJECTS << 40, 1};
        ck_assert_int_eq(tape_append(&tape, requests, TAPE_BATCH, NULL), 0);
    }
    ck_assert_int_eq(tape_seal(&tape, true, NULL), 0);
    ck_assert_int_eq(tape_read_future(&tape, 0, LENGTH, next, NULL), 0);

    uint32_t *objects = objects_of(&tape);

    for (uint64_t i = 0; i < LENGTH; i++)
        wrong += objects[i] != i % OBJECTS ||
                 next[i] != (i + OBJECTS < LENGTH ? i + OBJECTS : TAPE_NEVER);
    ck_assert_uint_eq(wrong, 0);
    free(objects);
    free(next);
    tape_clear(&tape);
}
END_TEST

START_TEST(sizes_have_the_median_and_the_spread_that_were_asked_for)
{
    struct synthetic_config config = SMALL;

    config.median_size = 10000;
    config.scan_share = 1;
    for (int law = SIZES_LOGNORMAL; law <= SIZES_PARETO; law++) {
        config.size_distribution = (enum size_distribution)law;

        struct tape tape = make_synthetic(config);
        double below = 0, mean = 0, squares = 0;

        for (size_t i = 0; i < tape.objects; i++) {
            double logarithm = log((double)tape.sizes[i]);

            below += tape.sizes[i] < 10000;
            mean += logarithm / tape.objects;
            squares += logarithm * logarithm / tape.objects;
        }
        ck_assert_double_eq_tol(below / tape.objects, 0.5, 0.02);
        ck_assert_double_eq_tol(sqrt(squares - mean * mean), 1, 0.05);
        tape_clear(&tape);
    }
}
END_TEST

START_TEST(shifts_and_scans_come_at_even_intervals)
{
    struct synthetic_config config = SMALL;

    /* So steep that only the favourite is asked for. */
    config.zipf = 100;
    config.requests = 16;
    config.shifts = 1;
    config.scan_share = 0.25;
    config.scans = 2;

    static const uint32_t expected[] = {0, 0, 0, 1, 2, 0, 0, 0, 3, 3, 3, 4, 5, 3, 3, 3};
    struct tape tape = make_synthetic(config);
    uint32_t *objects = objects_of(&tape);

    ck_assert_mem_eq(objects, expected, sizeof(expected));
    free(objects);
    tape_clear(&tape);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        an_object_keeps_its_first_size_and_one_too_large_evicts_nothing,
        the_textbook_string_misses_nine_times_under_belady_and_twelve_under_lru,
        belady_agrees_with_a_brute_force_model,
        no_policy_beats_belady_on_equal_sizes,
        a_tape_longer_than_its_memory_reads_back_with_its_future,
        sizes_have_the_median_and_the_spread_that_were_asked_for,
        shifts_and_scans_come_at_even_intervals,
        NULL,
    };

    return runner_suite("trace replay", tests);
}
