#include "base/block.h"
#include "base/random.h"
#include "stream/pbc.h"
#include "tests/unit/runner.h"

#include <math.h>

enum { BLOCKS = 1000, PERIOD = 70 };

/* One block a second, so that each level spans ten blocks. */
#define RATE ((double)BLOCK_BYTES)

struct rig {
    struct pool pool;
    struct pbc pbc;
    struct evaluator *evaluator;
    struct stream *stream;
};

static void set_up(struct rig *rig, bool pbc)
{
    pool_init(&rig->pool);
    rig->pbc.period = PERIOD;
    struct priority_function function = pbc_function(&rig->pbc);

    rig->evaluator = pbc ? evaluator_register(&rig->pool, &function) : NULL;
    rig->stream = stream_create(&rig->pool, BLOCKS * BLOCK_BYTES, NULL);
}

static void tear_down(struct rig *rig)
{
    while (rig->stream->viewer_count)
        stream_leave(rig->stream, rig->stream->viewers[0]);
    stream_destroy(rig->stream);
    for (int level = 0; level < POOL_LEVELS; level++)
        ck_assert_uint_eq(rig->pool.counts[level], 0);
    if (rig->evaluator)
        evaluator_destroy(rig->evaluator);
}

static void store(struct rig *rig, uint64_t first, uint64_t end)
{
    for (uint64_t block = first; block < end; block++)
        stream_set_state(rig->stream, block, BLOCK_READY);
}

static void join(struct rig *rig, struct viewer *viewer, uint64_t block, double rate)
{
    *viewer = (struct viewer){
        .rate = rate, .weight = 1, .end = UINT64_MAX, .position = block * BLOCK_BYTES};
    stream_join(rig->stream, viewer);
}

/* -1 if nothing can be stolen. */
static int64_t steal(struct rig *rig)
{
    struct stream *stream = NULL;
    uint64_t block = 0;

    return pool_steal(&rig->pool, POOL_LEVELS - 1, &stream, &block) ? (int64_t)block : -1;
}

static void expect_victims(struct rig *rig, int64_t first, int64_t last)
{
    for (int64_t block = first, step = first <= last ? 1 : -1; block != last + step; block += step)
        ck_assert_int_eq(steal(rig), block);
}

START_TEST(only_a_ready_block_is_stolen)
{
    struct rig rig;
    struct viewer viewer;

    set_up(&rig, true);
    stream_set_state(rig.stream, 100, BLOCK_RESERVED);
    stream_set_state(rig.stream, 101, BLOCK_IO);
    store(&rig, 102, 104);
    join(&rig, &viewer, 102, RATE);
    stream_move(rig.stream, &viewer, viewer.position, viewer.position, 103 * BLOCK_BYTES);
    ck_assert_int_eq(stream_state(rig.stream, 102), BLOCK_USE);
    ck_assert_int_eq(steal(&rig), 103);
    ck_assert_int_eq(stream_state(rig.stream, 103), BLOCK_INVALID);
    ck_assert_int_eq(steal(&rig), -1);
    stream_leave(rig.stream, &viewer);
    ck_assert_int_eq(steal(&rig), 102);
    tear_down(&rig);
}
END_TEST

START_TEST(levels_fall_evenly_over_the_period)
{
    static const uint64_t expected[POOL_LEVELS] = {BLOCKS - 71, 10, 10, 10, 10, 10, 10, 11};
    struct rig rig;
    struct viewer viewer;

    set_up(&rig, true);
    store(&rig, 0, BLOCKS);
    join(&rig, &viewer, 100, RATE);
    stream_move(rig.stream, &viewer, viewer.position, viewer.position + BLOCK_BYTES / 2, 0);
    evaluator_run(rig.evaluator);
    ck_assert_mem_eq(rig.pool.counts, expected, sizeof(expected));
    stream_leave(rig.stream, &viewer);
    evaluator_run(rig.evaluator);
    ck_assert_uint_eq(rig.pool.counts[0], BLOCKS);
    tear_down(&rig);
}
END_TEST

START_TEST(blocks_between_close_viewers_go_last)
{
    struct rig rig;
    struct viewer last, middle, first;

    set_up(&rig, true);
    store(&rig, 90, 135);
    join(&rig, &last, 100, RATE);
    join(&rig, &middle, 130, RATE);
    join(&rig, &first, 135, RATE);
    evaluator_run(rig.evaluator);
    expect_victims(&rig, 90, 99);
    expect_victims(&rig, 129, 105);
    for (uint64_t block = 130; block < 135; block++)
        ck_assert_int_eq(stream_state(rig.stream, block), BLOCK_READY);
    tear_down(&rig);
}
END_TEST

START_TEST(openings_and_endings_outlast_other_blocks_of_level_0)
{
    struct rig rig;

    set_up(&rig, true);
    store(&rig, 0, BLOCKS);
    expect_victims(&rig, 8, BLOCKS - 9);
    expect_victims(&rig, 0, 7);
    expect_victims(&rig, BLOCKS - 8, BLOCKS - 1);
    tear_down(&rig);
}
END_TEST

START_TEST(with_no_evaluator_the_least_recently_read_goes_first)
{
    struct rig rig;
    struct viewer viewer;

    set_up(&rig, false);
    store(&rig, 0, 10);
    join(&rig, &viewer, 0, RATE);
    stream_move(rig.stream, &viewer, 0, 4 * BLOCK_BYTES, 0);
    expect_victims(&rig, 4, 9);
    expect_victims(&rig, 0, 3);
    tear_down(&rig);
}
END_TEST

static double plain_priority(const struct viewer *viewers, size_t count, uint64_t block)
{
    double best = 0;

    for (const struct viewer *viewer = viewers; viewer < viewers + count; viewer++) {
        double ahead = (double)(block * BLOCK_BYTES) - (double)viewer->position;

        if (ahead > -(double)BLOCK_BYTES && block * BLOCK_BYTES < viewer->end)
            best = fmax(best, viewer->weight * (1 - fmax(ahead, 0) / (PERIOD * viewer->rate)));
    }
    return best;
}

START_TEST(priorities_and_holds_follow_viewers_that_move_at_random)
{
    enum { VIEWERS = 6 };
    struct random random = {7};
    struct viewer viewers[VIEWERS];
    uint64_t window_ends[VIEWERS] = {0};
    struct rig rig;

    set_up(&rig, true);
    store(&rig, 0, BLOCKS);
    for (size_t i = 0; i < VIEWERS; i++)
        join(&rig, &viewers[i], 0, RATE);
    struct priority_function function = pbc_function(&rig.pbc);

    for (int step = 0; step < 200; step++) {
        uint64_t moved = random_below(&random, VIEWERS);
        uint64_t position = random_below(&random, BLOCKS * BLOCK_BYTES);
        size_t wrong = 0;

        viewers[moved].rate = RATE * (0.2 + 4 * random_unit(&random));
        viewers[moved].weight = random_below(&random, 2) ? 1 : 0.1;
        viewers[moved].end = position + random_below(&random, 300 * BLOCK_BYTES);
        window_ends[moved] = position + random_below(&random, 200 * BLOCK_BYTES);
        stream_move(rig.stream, &viewers[moved], position, position, window_ends[moved]);
        evaluator_run(rig.evaluator);
        for (uint64_t block = 0; block < BLOCKS; block++) {
            double priority = function.priority(function.context, rig.stream, block);
            bool held = false;

            for (size_t i = 0; i < VIEWERS; i++)
                held |= block >= viewers[i].position / BLOCK_BYTES &&
                        block * BLOCK_BYTES < window_ends[i];
            wrong += fabs(priority - plain_priority(viewers, VIEWERS, block)) > 1e-12;
            wrong += stream_state(rig.stream, block) != (held ? BLOCK_USE : BLOCK_READY);
        }
        ck_assert_uint_eq(wrong, 0);
    }
    tear_down(&rig);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        only_a_ready_block_is_stolen,
        levels_fall_evenly_over_the_period,
        blocks_between_close_viewers_go_last,
        openings_and_endings_outlast_other_blocks_of_level_0,
        with_no_evaluator_the_least_recently_read_goes_first,
        priorities_and_holds_follow_viewers_that_move_at_random,
        NULL,
    };

    return runner_suite("pool", tests);
}
