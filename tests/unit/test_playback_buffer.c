/* The link's estimate, and the buffer that follows from it, on made-up recordings. */
#include "base/memory.h"
#include "base/numbers.h"
#include "base/random.h"
#include "sim/stream/drive.h"
#include "stream/playback_buffer.h"
#include "tests/unit/runner.h"

#include <stdlib.h>

#define FILM_RATE 250000.0

/* Appends a stretch in which the link carries `share` times the film's rate. */
static void extend(struct recording *recording, double *end, double seconds, double share)
{
    size_t packets = (size_t)(seconds * share * FILM_RATE / RECORDING_PACKET_BYTES);

    recording->moments = memory_grow(recording->moments, &recording->capacity,
                                     recording->count + packets + 1, sizeof(*recording->moments));
    for (size_t i = 0; i < packets; i++)
        recording->moments[recording->count++] =
            (uint32_t)(1000 * (*end + seconds * (double)i / (double)packets));
    *end += seconds;
}

static struct drive_result play(const struct recording *recording, enum drive_buffer buffer,
                                double round_trip, struct buffer *timeline)
{
    return drive_run(&(struct drive_config){recording, buffer, FILM_RATE, round_trip}, timeline);
}

/* The most seconds in hand over 200 s of a link that alternates between two shares. */
static double most_buffered(double share, double seconds, double other_share, double other_seconds,
                            double round_trip)
{
    struct recording recording = {0};

    for (double end = 0; end < 200;) {
        extend(&recording, &end, seconds, share);
        extend(&recording, &end, other_seconds, other_share);
    }
    double most = play(&recording, DRIVE_ADAPTIVE, round_trip, NULL).most_buffered;

    recording_clear(&recording);
    return most;
}

START_TEST(a_steady_and_ample_link_gets_the_short_buffer_however_far_away)
{
    ck_assert_double_eq_tol(most_buffered(4, 10, 4, 10, 0.04), PLAYBACK_BUFFER_SHORT, 5);
    ck_assert_double_eq_tol(most_buffered(10, 10, 10, 10, 0.6), PLAYBACK_BUFFER_SHORT, 5);
    ck_assert_double_eq_tol(most_buffered(40, 10, 10, 10, 0.04), PLAYBACK_BUFFER_SHORT, 5);
}
END_TEST

START_TEST(a_link_that_is_near_the_films_rate_or_swings_or_drops_out_is_kept_full)
{
    ck_assert_double_ge(most_buffered(1.5, 10, 1.5, 10, 0.04), 0.95 * 0.5 * 200);
    ck_assert_double_ge(most_buffered(12, 10, 3, 10, 0.04), 500);
    ck_assert_double_ge(most_buffered(10, 60, 0, 3, 0.04), 500);
}
END_TEST

START_TEST(a_drop_out_is_forgotten_in_the_end)
{
    struct bandwidth link = {0};

    bandwidth_note_drop_out(&link, 100);
    ck_assert_double_eq(playback_buffer_seconds(&link, FILM_RATE, 101), PLAYBACK_BUFFER_DEEP);
    ck_assert_double_eq(playback_buffer_seconds(&link, FILM_RATE, 101 + BANDWIDTH_MEMORY_SECONDS),
                        PLAYBACK_BUFFER_SHORT);
}
END_TEST

START_TEST(the_round_trip_is_measured_afresh_on_another_link)
{
    struct bandwidth link = {0};

    bandwidth_note_reply(&link, 1, 0, 1.005);
    bandwidth_note_reply(&link, 2, 0, 2.6);
    ck_assert_double_lt(link.round_trip, 0.006);
    bandwidth_note_reply(&link, 3, 10, 10.6);
    ck_assert_double_lt(link.round_trip, 0.006);
    bandwidth_note_reply(&link, 11, 10, 11.6);
    ck_assert_double_eq_tol(link.round_trip, 0.6, 1e-6);
}
END_TEST

START_TEST(first_requests_grow_only_where_a_round_trip_is_long_and_worth_many_bytes)
{
    ck_assert_double_eq(bandwidth_scale(&(struct bandwidth){1e9, .round_trip = 0.002}), 1);
    ck_assert_double_eq(bandwidth_scale(&(struct bandwidth){6.25e6, .round_trip = 0.04}), 1);
    ck_assert_double_eq(bandwidth_scale(&(struct bandwidth){2e4, .round_trip = 0.6}), 1);
    ck_assert_double_eq_tol(bandwidth_scale(&(struct bandwidth){2.5e6, .round_trip = 0.6}),
                            1.5e6 / (256 * KIB), 0.01);
}
END_TEST

/* Beyond the player's own second, and the blocks that windows are rounded to. */
static void assert_within_four_times_played(const struct buffer *timeline)
{
    for (char *at = timeline->bytes; *at; at++) {
        double time = strtod(at, &at);

        strtod(at, &at);
        double buffered = strtod(at, &at), played = time - strtod(at, &at) + 1;

        ck_assert_double_le(buffered, 4 * played + 1);
    }
}

START_TEST(on_any_drive_the_stalls_are_near_those_of_an_endless_buffer)
{
    double spared = 0;

    for (uint64_t seed = 0; seed < 12; seed++) {
        struct random random = {seed};
        struct recording recording = {0};
        struct buffer timeline = {0};
        double round_trip = 0.02 + 0.02 * (double)seed;

        for (double end = 0; end < 400;) {
            uint64_t tenths =
                random_below(&random, 5) == 0 && end > 0 ? 0 : 2 + random_below(&random, 30);

            extend(&recording, &end, (double)(1 + random_below(&random, 40)), (double)tenths / 10);
        }
        double stalled = play(&recording, DRIVE_ADAPTIVE, round_trip, &timeline).stalled;

        ck_assert_double_le(stalled, 1.15 * play(&recording, DRIVE_ENDLESS, 0, NULL).stalled + 5);
        assert_within_four_times_played(&timeline);
        spared += play(&recording, DRIVE_FIXED, round_trip, NULL).stalled - stalled;
        buffer_clear(&timeline);
        recording_clear(&recording);
    }
    ck_assert_double_ge(spared, 60);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *tests[] = {
        a_steady_and_ample_link_gets_the_short_buffer_however_far_away,
        a_link_that_is_near_the_films_rate_or_swings_or_drops_out_is_kept_full,
        a_drop_out_is_forgotten_in_the_end,
        the_round_trip_is_measured_afresh_on_another_link,
        first_requests_grow_only_where_a_round_trip_is_long_and_worth_many_bytes,
        on_any_drive_the_stalls_are_near_those_of_an_endless_buffer,
        NULL,
    };

    return runner_suite("playback buffer", tests);
}
