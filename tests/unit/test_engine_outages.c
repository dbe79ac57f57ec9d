/* Waiting out a server, and falling back on what is cached. */
#include "engine/fetch/open_object.h"
#include "tests/unit/engine_rig.h"

START_TEST(one_silence_is_not_held_against_a_lone_server_for_ever)
{
    struct rig *rig = rig_start("S");

    health_note_failure(rig->server->source, HEALTH_SILENT);
    rig_advance(rig, UPSTREAM_HOLD_OFF_SECONDS - 1);
    ck_assert_int_eq(upstream_health(rig->layers->upstream), HEALTH_SILENT);
    rig_advance(rig, 2);
    ck_assert_int_eq(upstream_health(rig->layers->upstream), HEALTH_UP);
    rig_stop(rig);
}
END_TEST

START_TEST(a_server_that_is_down_gets_a_moment_and_is_probed_until_it_is_back)
{
    struct rig *rig = rig_start("S");
    struct access *access = access_look_up(rig, 0);

    rig->server->mood = FAKE_HOLDS;
    health_note_failure(rig->server->source, HEALTH_DOWN);
    ck_assert_int_eq(access_open(access), -EINPROGRESS);
    rig_advance(rig, 0.45);
    ck_assert_int_eq(access->result, -EHOSTUNREACH);
    access_end(access);

    rig->server->mood = FAKE_REFUSES;
    rig->server->refusal = -EHOSTUNREACH;
    answer_fail(fake_source_held(rig->server), -EHOSTUNREACH, "timed out");
    rig_advance(rig, 300);
    rig->server->mood = FAKE_ANSWERS;
    rig_advance(rig, 8);
    ck_assert_int_eq(upstream_health(rig->layers->upstream), HEALTH_UP);
    rig_take_journal(rig);
    rig_advance(rig, 60);
    ck_assert_str_eq(rig_take_journal(rig), "");
    rig_stop(rig);
}
END_TEST

START_TEST(a_download_waits_out_outages_but_not_a_file_that_hangs_each_time)
{
    struct rig *rig = rig_start("S");
    json_t *reply = NULL;
    unsigned outages = 0;

    rig->server->mood = FAKE_HOLDS;
    rig_command(rig, "{\"command\": \"fetch\", \"paths\": [\"0\"]}", &reply);
    rig_advance(rig, 1);
    health_note_progress(rig->server->source);
    for (; !reply && outages < 10; outages++) {
        health_note_failure(rig->server->source, HEALTH_DOWN);
        answer_fail(fake_source_held(rig->server), -EHOSTUNREACH, "timed out");
        rig_advance(rig, 100);
        fake_source_answer(rig->server);
        rig_advance(rig, 1);
    }
    ck_assert_uint_eq(outages, 3);
    ck_assert_ptr_nonnull(json_object_get(reply, "error"));
    json_decref(reply);
    rig_stop(rig);
}
END_TEST

START_TEST(a_player_waits_out_an_outage_for_ten_minutes_and_no_longer)
{
    for (int seconds = 590; seconds <= 610; seconds += 20) {
        struct rig *rig = rig_start("S");
        struct access *access = access_open_file(rig, 0);

        rig->server->mood = FAKE_REFUSES;
        rig->server->refusal = -EHOSTUNREACH;
        file_declare(access->opening.handle, 0, 0, 1000);
        access_read(access, 10);
        rig_advance(rig, seconds);
        ck_assert_int_eq(access->result, seconds < 600 ? -EINPROGRESS : -EHOSTUNREACH);
        rig->server->mood = FAKE_ANSWERS;
        rig_advance(rig, 5);
        ck_assert(seconds > 600 || (access->result == 0 && access_edition(access) == 1));
        access_end(access);
        rig_stop(rig);
    }
}
END_TEST

START_TEST(a_silent_server_holds_up_one_open_for_a_moment_and_the_next_not_at_all)
{
    struct rig *rig = rig_start("S");
    struct access *access = access_expired_file(rig);

    rig->server->mood = FAKE_HOLDS;
    access_open(access);
    rig_advance(rig, 1.4);
    ck_assert_int_eq(access->result, -EINPROGRESS);
    rig_advance(rig, 0.2);
    ck_assert_int_eq(access->result, 0);
    ck_assert_int_eq(health_of(rig->server->source), HEALTH_SILENT);
    ck_assert_uint_eq(rig_read_file(rig, 0), 1);

    rig_advance(rig, UPSTREAM_HOLD_OFF_SECONDS);
    struct access *later = access_open_file(rig, 0);

    ck_assert_int_eq(later->result, -EINPROGRESS);
    fake_source_answer(rig->server);
    ck_assert_int_eq(later->result, 0);
    ck_assert_int_eq(health_of(rig->server->source), HEALTH_UP);
    access_end(later);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(a_server_that_is_slow_but_alive_is_waited_for)
{
    struct rig *rig = rig_start("S");
    struct access *access = access_expired_file(rig);

    rig->server->mood = FAKE_HOLDS;
    access_open(access);
    for (int second = 0; second < 5; second++) {
        rig_advance(rig, 1);
        health_note_progress(rig->server->source);
    }
    ck_assert_int_eq(access->result, -EINPROGRESS);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(the_cached_copy_stands_in_after_an_error_but_not_after_a_refusal)
{
    struct rig *rig = rig_start("S");
    struct access *access = access_expired_file(rig);

    rig->server->mood = FAKE_REFUSES;
    rig->server->refusal = -EACCES;
    ck_assert_int_eq(access_open(access), -EACCES);
    rig->server->refusal = -EHOSTUNREACH;
    ck_assert_int_eq(access_open(access), 0);
    access_end(access);
    rig_stop(rig);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *tests[] = {
        one_silence_is_not_held_against_a_lone_server_for_ever,
        a_server_that_is_down_gets_a_moment_and_is_probed_until_it_is_back,
        a_download_waits_out_outages_but_not_a_file_that_hangs_each_time,
        a_player_waits_out_an_outage_for_ten_minutes_and_no_longer,
        a_silent_server_holds_up_one_open_for_a_moment_and_the_next_not_at_all,
        a_server_that_is_slow_but_alive_is_waited_for,
        the_cached_copy_stands_in_after_an_error_but_not_after_a_refusal,
        NULL,
    };

    return runner_suite("engine outages", tests);
}
