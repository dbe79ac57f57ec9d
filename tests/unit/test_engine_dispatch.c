/* Which of several sources gets a request, and what happens when one fails. */
#include "base/random.h"
#include "engine/pin/news.h"
#include "tests/unit/engine_rig.h"

/* Gives a server a measured round trip, and so its place among the others. */
static void place(struct fake_source *server, double round_trip)
{
    server->source->health.bandwidth.round_trip = round_trip;
}

START_TEST(other_sources_are_asked_twice_in_order_and_the_server_last)
{
    struct rig *rig = rig_start("OSO");

    access_end(access_open_file(rig, 0));
    ck_assert_str_eq(rig_take_journal(rig), "acacb");

    rig->sources[2].mood = FAKE_ANSWERS;
    access_end(access_open_file(rig, 1));
    ck_assert_str_eq(rig_take_journal(rig), "ac");
    rig_stop(rig);
}
END_TEST

START_TEST(a_server_is_given_the_path_below_the_mounted_url)
{
    struct rig *rig = rig_start("S");

    ck_assert_str_eq(rig->server->last_path, "/");
    access_end(access_open_file(rig, 3));
    ck_assert_str_eq(rig->server->last_path, "/3");
    rig_stop(rig);
}
END_TEST

START_TEST(a_server_that_nothing_stands_in_for_keeps_its_request)
{
    struct rig *rig = rig_start("S");

    rig->server->mood = FAKE_HOLDS;
    struct access *access = access_open_file(rig, 0);

    rig_advance(rig, 20);
    ck_assert_str_eq(rig_take_journal(rig), "a");
    ck_assert(!rig->server->last_was_brief && access->result == -EINPROGRESS);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(a_silent_server_loses_its_request_to_a_source_that_can_stand_in)
{
    struct rig *rig = rig_start("OS");

    rig->server->mood = FAKE_HOLDS;
    struct access *access = access_open_file(rig, 0);

    rig->sources[0].mood = FAKE_ANSWERS;
    rig_advance(rig, 1.4);
    ck_assert(rig->server->last_was_brief && access->result == -EINPROGRESS);
    rig_advance(rig, 0.3);
    ck_assert_str_eq(rig_take_journal(rig), "aaba");
    ck_assert_int_eq(access->result, 0);
    ck_assert_int_eq(health_of(rig->server->source), HEALTH_SILENT);
    ck_assert_int_eq(health_of(rig->sources[0].source), HEALTH_UP);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(if_no_source_helps_the_silent_server_gets_a_full_try)
{
    struct rig *rig = rig_start("OS");

    rig->server->mood = FAKE_HOLDS;
    struct access *access = access_open_file(rig, 0);

    rig_advance(rig, 10);
    ck_assert_str_eq(rig_take_journal(rig), "aabaab");
    ck_assert(!rig->server->last_was_brief);
    fake_source_answer(rig->server);
    ck_assert_int_eq(access->result, 0);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(after_the_mounted_server_the_nearest_mirror_that_answers_is_used)
{
    static const double round_trips[] = {0.003, 0.001, 0.004, 0.002, 0.0045};
    struct rig *rig = rig_start("SSSSS");

    for (size_t i = 0; i < COUNT_OF(round_trips); i++)
        place(&rig->sources[i], round_trips[i]);
    rig->sources[0].mood = FAKE_HOLDS;
    rig->sources[1].mood = FAKE_REFUSES;
    rig->sources[1].refusal = -EHOSTUNREACH;
    struct access *access = access_open_file(rig, 0);

    rig_advance(rig, 1.7);
    ck_assert_int_eq(access->result, 0);
    ck_assert_str_eq(rig_take_journal(rig), "abd");
    access_end(access);

    place(&rig->sources[3], round_trips[3]);
    access_end(access_open_file(rig, 5));
    ck_assert_str_eq(rig_take_journal(rig), "d");
    ck_assert_int_eq(upstream_health(rig->layers->upstream), HEALTH_UP);
    rig_stop(rig);
}
END_TEST

START_TEST(a_servers_last_word_is_not_put_to_the_others)
{
    struct rig *rig = rig_start("SS");

    place(&rig->sources[0], 0.001);
    rig->sources[0].mood = FAKE_REFUSES;
    rig->sources[0].refusal = -EACCES;
    struct access *access = access_open_file(rig, 0);

    ck_assert_int_eq(access->result, -EACCES);
    ck_assert_str_eq(rig_take_journal(rig), "a");
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(a_request_that_waits_goes_to_the_server_once_a_probe_finds_it_back)
{
    struct rig *rig = rig_start("OS");

    health_note_failure(rig->server->source, HEALTH_SILENT);
    rig->server->mood = FAKE_REFUSES;
    rig->server->refusal = -EHOSTUNREACH;
    rig->sources[0].mood = FAKE_AWAITS;
    struct access *access = access_open_file(rig, 0);

    ck_assert_int_eq(fake_source_held(&rig->sources[0])->phase, UPSTREAM_AWAITING);
    rig_advance(rig, 7);
    ck_assert_uint_eq(rig->server->taken[UPSTREAM_REACH], 3);
    ck_assert_int_eq(access->result, -EINPROGRESS);

    rig->server->mood = FAKE_ANSWERS;
    rig->sources[0].mood = FAKE_PASSES;
    rig_advance(rig, 2);
    ck_assert_int_eq(access->result, 0);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(a_file_that_always_fails_gives_up_although_others_get_through)
{
    struct rig *rig = rig_start("OS");
    struct access *access = access_look_up(rig, 0);

    rig->server->mood = rig->sources[0].mood = FAKE_HOLDS;
    access_open(access);
    for (int tries = 0; tries < 3 && access->result == -EINPROGRESS; tries++) {
        for (struct upstream_request *held; (held = fake_source_held(&rig->sources[0]));) {
            health_note_progress(rig->server->source);
            rig_settle(rig);
            answer_pass(held, 0);
        }
        for (int second = 0; second < rig->config.timeout; second++) {
            health_note_progress(rig->server->source);
            rig_advance(rig, 1);
        }
        answer_fail(fake_source_held(rig->server), -EHOSTUNREACH, "timed out");
        rig_settle(rig);
    }
    ck_assert_int_eq(access->result, -EHOSTUNREACH);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(a_servers_wrong_bytes_are_refused_and_fetched_from_the_next)
{
    struct rig *rig = rig_start("OSS");

    rig->folder.kind = VERSION_OF_HASHES;
    rig->sources[0].vouches = rig->sources[0].gives_versions = true;
    rig->sources[1].garbles = true;
    place(&rig->sources[1], 0.001);
    struct access *access = access_open_file(rig, 0);

    ck_assert_str_eq(rig_take_journal(rig), "aabaac");
    ck_assert(access_read(access, 0) == 0 && access_edition(access) == 1);

    rig->sources[2].garbles = true;
    ck_assert_int_eq(access_read(access, 15), -EBADMSG);
    access_end(access);
    rig_stop(rig);
}
END_TEST

static void shuffle_moods(struct rig *rig, struct random *random)
{
    for (size_t i = 0; rig->kinds[i]; i++) {
        struct fake_source *fake = &rig->sources[i];

        fake->mood =
            (enum fake_mood)random_below(random, fake->is_server ? FAKE_PASSES : FAKE_AWAITS + 1);
        fake->refusal = -EHOSTUNREACH;
    }
}

/* Nothing that waits may be forgotten once every source answers again. */
static void recover(struct rig *rig)
{
    for (size_t i = 0; rig->kinds[i]; i++)
        rig->sources[i].mood = FAKE_ANSWERS;
    upstream_reconsider(rig->layers->upstream);
    for (size_t i = 0; rig->kinds[i]; i++)
        fake_source_answer(&rig->sources[i]);
    rig_advance(rig, 5);
    ck_assert(list_is_empty(&rig->layers->upstream->requests));
}

/* Returns the number of reads that gave bytes. */
static unsigned read_through_faults(struct rig *rig, struct random *random)
{
    unsigned file = (unsigned)random_below(random, FAKE_FILES), edition = 0, good = 0;

    shuffle_moods(rig, random);
    struct access *access = access_open_file(rig, file);

    for (int step = 0; step < 4; step++) {
        rig_advance(rig, (double)random_below(random, 3));
        if (access->result == -EINPROGRESS)
            recover(rig);
        ck_assert_int_ne(access->result, -EINPROGRESS);
        if (!access->opening.handle)
            break;
        if (step && access->result == 0) {
            edition = edition ? edition : access_edition(access);
            ck_assert(edition && access_edition(access) == edition);
            good++;
        }
        shuffle_moods(rig, random);
        if (random_below(random, 8) == 0)
            rig->folder.files[file].edition++;
        if (random_below(random, 8) == 0)
            news_file_changed(rig->layers->pinning, node_key(rig->layers->tree, access->node));
        access_read(access, random_below(random, RIG_FILE_BYTES / BLOCK_BYTES));
    }
    access_end(access);
    return good;
}

START_TEST(whatever_the_sources_do_a_handle_reads_one_edition_or_fails)
{
    static const char *const mixes[] = {"S", "OS", "SS", "OOS", "SOSOS", "OSSSSSOO"};

    for (uint64_t seed = 0; seed < 2 * COUNT_OF(mixes); seed++) {
        struct random random = {seed};
        struct rig *rig = rig_start(mixes[seed % COUNT_OF(mixes)]);
        unsigned good = 0;

        for (int round = 0; round < 25; round++)
            good += read_through_faults(rig, &random);
        ck_assert_uint_ge(good, 5);
        recover(rig);
        ck_assert_uint_eq(rig->layers->fetcher->bandwidth.in_flight, 0);
        upstream_for_each(source, rig->layers->upstream)
            ck_assert_uint_eq(source->health.bandwidth.in_flight, 0);
        rig_stop(rig);
    }
}
END_TEST

Suite *test_suite(void)
{
    const TTest *tests[] = {
        other_sources_are_asked_twice_in_order_and_the_server_last,
        a_server_is_given_the_path_below_the_mounted_url,
        a_server_that_nothing_stands_in_for_keeps_its_request,
        a_silent_server_loses_its_request_to_a_source_that_can_stand_in,
        if_no_source_helps_the_silent_server_gets_a_full_try,
        after_the_mounted_server_the_nearest_mirror_that_answers_is_used,
        a_servers_last_word_is_not_put_to_the_others,
        a_request_that_waits_goes_to_the_server_once_a_probe_finds_it_back,
        a_file_that_always_fails_gives_up_although_others_get_through,
        a_servers_wrong_bytes_are_refused_and_fetched_from_the_next,
        whatever_the_sources_do_a_handle_reads_one_edition_or_fails,
        NULL,
    };

    return runner_suite("engine dispatch", tests);
}
