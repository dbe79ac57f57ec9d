#include "base/numbers.h"
#include "base/random.h"
#include "stream/reader.h"
#include "tests/unit/runner.h"

#define PIPELINE (4 * MIB)
#define FILM_RATE 1250000.0

/* A reader on a clock that the test turns. */
struct rig {
    struct reader reader;
    double now;
    uint64_t offset;
};

static void set_up(struct rig *rig)
{
    *rig = (struct rig){.now = 100};
    reader_init(&rig->reader, 10 * GIB, rig->now);
}

/* Each read waits `wait` seconds for us, and is followed by `own` seconds of the reader's. */
static void read_on(struct rig *rig, unsigned count, uint64_t length, double wait, double own)
{
    for (unsigned i = 0; i < count; i++) {
        reader_begin(&rig->reader, rig->offset, length, rig->now);
        rig->now += wait;
        reader_end(&rig->reader, rig->now);
        rig->now += own;
        rig->offset += length;
    }
}

static void play(struct rig *rig, double seconds)
{
    double period = 32768 / FILM_RATE;

    read_on(rig, (unsigned)(seconds / period), 32768, 0.0001, period - 0.0001);
}

static uint64_t window(const struct rig *rig)
{
    return reader_window(&rig->reader, PIPELINE, 30, rig->now);
}

static enum reader_mode mode(const struct rig *rig)
{
    return reader_mode(&rig->reader, rig->now);
}

START_TEST(a_paced_reader_is_playing_at_its_rate_with_a_growing_window)
{
    struct rig rig;

    set_up(&rig);
    play(&rig, 1);
    ck_assert_int_eq(mode(&rig), READER_PLAYING);
    ck_assert_double_eq_tol(rig.reader.rate, FILM_RATE, FILM_RATE / 100);
    ck_assert_double_le((double)window(&rig), 4 * FILM_RATE);
    play(&rig, 60);
    ck_assert_double_eq_tol((double)window(&rig), 30 * FILM_RATE, FILM_RATE);
}
END_TEST

START_TEST(a_copy_is_bulk_even_when_the_link_holds_it_to_a_films_rate)
{
    struct rig rig;

    set_up(&rig);
    read_on(&rig, 100, 128 * KIB, 0.1, 0.0002);
    ck_assert_int_eq(mode(&rig), READER_BULK);
    ck_assert_uint_eq(window(&rig), PIPELINE);
}
END_TEST

START_TEST(a_copy_from_the_cache_is_bulk_although_it_never_waits)
{
    struct rig rig;

    set_up(&rig);
    read_on(&rig, 20000, 128 * KIB, 0.00003, 0.0001);
    ck_assert_int_eq(mode(&rig), READER_BULK);
}
END_TEST

START_TEST(a_slow_scanner_is_probing_and_gets_no_read_ahead_to_speak_of)
{
    struct rig rig;

    set_up(&rig);
    read_on(&rig, 2, 32 * KIB, 0.04, 0.5);
    ck_assert_uint_eq(window(&rig), 64 * KIB);
    rig.offset = 5 * GIB;
    read_on(&rig, 1, 4 * KIB, 0.04, 0.5);
    ck_assert_int_eq(mode(&rig), READER_PROBING);
    ck_assert_uint_eq(window(&rig), 0);
}
END_TEST

START_TEST(a_seek_starts_the_window_small_and_keeps_the_rate)
{
    struct rig rig;

    set_up(&rig);
    play(&rig, 20);
    rig.offset = GIB;
    read_on(&rig, 1, 32 * KIB, 0.05, 0);
    ck_assert_uint_eq(rig.reader.seeks, 1);
    ck_assert_uint_eq(window(&rig), (256 - 32) * KIB);
    ck_assert_int_eq(mode(&rig), READER_PLAYING);
    play(&rig, 2);
    ck_assert_double_ge((double)window(&rig), 3 * FILM_RATE);
    ck_assert_double_eq_tol(rig.reader.rate, FILM_RATE, FILM_RATE / 20);
}
END_TEST

START_TEST(a_pause_keeps_the_window_and_does_not_lower_the_rate)
{
    struct rig rig;

    set_up(&rig);
    play(&rig, 5);
    uint64_t before = window(&rig);

    rig.now += 600;
    ck_assert_int_eq(mode(&rig), READER_PAUSED);
    ck_assert_uint_eq(window(&rig), before);
    play(&rig, 0.1);
    ck_assert_int_eq(mode(&rig), READER_PLAYING);
    ck_assert_double_eq_tol(rig.reader.rate, FILM_RATE, FILM_RATE / 20);
}
END_TEST

START_TEST(a_player_that_reads_in_bursts_is_measured_over_them)
{
    struct rig rig;

    set_up(&rig);
    for (int burst = 0; burst < 12; burst++) {
        read_on(&rig, 50, 125000, 0.0001, 0);
        rig.now += 5;
    }
    ck_assert_int_eq(mode(&rig), READER_PLAYING);
    ck_assert_double_eq_tol(rig.reader.rate, FILM_RATE, FILM_RATE / 5);
}
END_TEST

START_TEST(a_player_stays_one_through_a_stall_and_the_catching_up)
{
    struct rig rig;

    set_up(&rig);
    play(&rig, 10);
    read_on(&rig, 1, 32768, 5, 0);
    read_on(&rig, 190, 32768, 0.005, 0);
    ck_assert_int_eq(mode(&rig), READER_PLAYING);
}
END_TEST

START_TEST(on_a_long_link_a_players_seek_is_large_and_a_scanners_is_not)
{
    struct rig rig;

    set_up(&rig);
    rig.reader.scale = 6;
    read_on(&rig, 2, 32 * KIB, 0.6, 0);
    rig.offset = GIB;
    read_on(&rig, 1, 32 * KIB, 0.6, 0);
    ck_assert_uint_eq(window(&rig), (256 - 32) * KIB);

    play(&rig, 5);
    rig.offset = 10 * GIB - 32 * KIB;
    read_on(&rig, 1, 32 * KIB, 0.6, 0);
    ck_assert(!reader_nears_end(&rig.reader));
    rig.offset = 2 * GIB;
    read_on(&rig, 1, 32 * KIB, 0.6, 0);
    ck_assert_uint_eq(window(&rig), (6 * 256 - 32) * KIB);
}
END_TEST

START_TEST(a_player_nears_the_end_half_a_minute_before_it)
{
    struct rig rig;

    set_up(&rig);
    rig.offset = 10 * GIB - (uint64_t)(40 * FILM_RATE);
    play(&rig, 8);
    ck_assert(!reader_nears_end(&rig.reader));
    play(&rig, 4);
    ck_assert(reader_nears_end(&rig.reader));
}
END_TEST

START_TEST(reading_two_tracks_in_turn_is_no_seek)
{
    uint64_t offsets[] = {0, GIB};
    struct rig rig;

    set_up(&rig);
    for (int turn = 0; turn < 100; turn++) {
        rig.offset = offsets[turn % 2];
        play(&rig, 0.2);
        offsets[turn % 2] = rig.offset;
    }
    ck_assert_uint_eq(rig.reader.seeks, 1);
    ck_assert_uint_ge(window(&rig), 10 * MIB);
}
END_TEST

START_TEST(a_declared_range_and_rate_replace_the_guesses)
{
    struct rig rig;

    set_up(&rig);
    reader_declare(&rig.reader, GIB, GIB + 4 * MIB, (double)MIB, rig.now);
    ck_assert_int_eq(mode(&rig), READER_PLAYING);
    ck_assert_uint_eq(window(&rig), 2 * MIB);
    rig.offset = GIB;
    read_on(&rig, 24, 128 * KIB, 0.1, 0);
    ck_assert_int_eq(mode(&rig), READER_PLAYING);
    ck_assert_double_eq(rig.reader.rate, (double)MIB);
    ck_assert_uint_eq(window(&rig), MIB);
}
END_TEST

static unsigned count_foreseen(const struct stride *stride, uint64_t offset, bool *includes)
{
    struct stride_span span;
    unsigned count = 0;

    for (; stride_foresee(stride, GIB, PIPELINE, count, &span); count++) {
        ck_assert(span.start < span.end && span.end <= GIB);
        *includes |= span.start <= offset && offset < span.end;
    }
    return count;
}

START_TEST(a_stride_of_any_length_is_foreseen_in_spite_of_strays)
{
    struct random random = {1};

    for (int round = 0; round < 200; round++) {
        int64_t step =
            (int64_t)(4 * KIB * (2 + random_below(&random, 2000))) * (round % 2 ? 1 : -1);
        struct stride stride = {0};
        uint64_t offset = GIB / 2;

        for (int touch = 0; touch < 20; touch++, offset += (uint64_t)step) {
            bool foreseen = false;

            count_foreseen(&stride, offset, &foreseen);
            ck_assert_msg(foreseen || touch < 5, "step %lld, touch %d", (long long)step, touch);
            stride_note_read(&stride, offset, 4 * KIB);
            if (touch == 10)
                stride_note_read(&stride, 0, 4 * KIB);
        }
    }
}
END_TEST

START_TEST(neither_a_run_nor_random_reads_have_a_stride)
{
    struct stride run = {0}, scattered = {0};
    struct random random = {2};
    bool unused = false;

    for (uint64_t i = 0; i < 5000; i++) {
        stride_note_read(&run, i * 128 * KIB, 128 * KIB);
        stride_note_read(&scattered, random_below(&random, GIB), 4 * KIB);
        ck_assert_uint_eq(count_foreseen(&run, 0, &unused) + count_foreseen(&scattered, 0, &unused),
                          0);
    }
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        a_paced_reader_is_playing_at_its_rate_with_a_growing_window,
        a_copy_is_bulk_even_when_the_link_holds_it_to_a_films_rate,
        a_copy_from_the_cache_is_bulk_although_it_never_waits,
        a_slow_scanner_is_probing_and_gets_no_read_ahead_to_speak_of,
        a_seek_starts_the_window_small_and_keeps_the_rate,
        a_pause_keeps_the_window_and_does_not_lower_the_rate,
        a_player_that_reads_in_bursts_is_measured_over_them,
        a_player_stays_one_through_a_stall_and_the_catching_up,
        on_a_long_link_a_players_seek_is_large_and_a_scanners_is_not,
        a_player_nears_the_end_half_a_minute_before_it,
        reading_two_tracks_in_turn_is_no_seek,
        a_declared_range_and_rate_replace_the_guesses,
        a_stride_of_any_length_is_foreseen_in_spite_of_strays,
        neither_a_run_nor_random_reads_have_a_stride,
        NULL,
    };

    return runner_suite("reader", tests);
}
