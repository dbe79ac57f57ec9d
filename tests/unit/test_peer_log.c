#include "tests/unit/peer_rig.h"
#include "tests/unit/runner.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>

enum { ITEM = 7, READER = 0, RELAY = 1, OWNER = 2 };

/* The reader holds the current version, and is out of touch. */
static struct rig *rig_apart(struct peer_config config)
{
    struct rig *rig = rig_create(config);

    rig_give(rig, READER, ITEM, rig_update(rig, OWNER, ITEM));
    return rig;
}

static void log_read(struct rig *rig, size_t host, uint64_t tag)
{
    peer_log_tentative(rig->hosts[host].peer, ITEM, rig->hosts[host].copies[ITEM].version, tag,
                       rig_clock(rig, host));
}

/* Access 0, an update, and access 1, a second apart. */
static void read_around_an_update(struct rig *rig)
{
    log_read(rig, READER, 0);
    rig_wait(rig, 1);
    rig_update(rig, OWNER, ITEM);
    rig_wait(rig, 1);
    log_read(rig, READER, 1);
}

static void meet_owner(struct rig *rig)
{
    rig_link(rig, READER, OWNER);
    rig_wait(rig, 0.125);
}

static void assert_verdicts(const struct rig *rig, int first, int second)
{
    ck_assert_int_eq(rig->verdicts[0], first);
    ck_assert_int_eq(rig->verdicts[1], second);
}

START_TEST(meeting_the_owner_settles_every_version_that_was_read)
{
    struct rig *rig = rig_apart(peer_defaults(0));

    read_around_an_update(rig);
    rig_give(rig, READER, ITEM, rig->hosts[OWNER].copies[ITEM].version);
    log_read(rig, READER, 2);
    rig_wait(rig, 100);
    assert_verdicts(rig, RIG_UNSETTLED, RIG_UNSETTLED);
    meet_owner(rig);
    assert_verdicts(rig, PEER_GOOD, PEER_STALE);
    ck_assert_int_eq(rig->verdicts[2], PEER_GOOD);
    rig_wait(rig, 100);
    ck_assert_uint_eq(rig->sent[PEER_AUDIT], 2);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_distant_owner_is_found_by_a_query_or_by_the_next_audit)
{
    for (int queried = 0; queried <= 1; queried++) {
        struct rig *rig = rig_apart(peer_defaults(0));

        read_around_an_update(rig);
        rig_chain(rig, READER, OWNER);
        rig_wait(rig, 1);
        assert_verdicts(rig, RIG_UNSETTLED, RIG_UNSETTLED);
        if (queried)
            rig_query(rig, READER, ITEM);
        rig_wait(rig, queried ? 0 : rig->config.audit_every);
        assert_verdicts(rig, PEER_GOOD, PEER_STALE);
        rig_destroy(rig);
    }
}
END_TEST

START_TEST(a_replica_cannot_settle_an_access)
{
    struct rig *rig = rig_apart(peer_defaults(0));

    read_around_an_update(rig);
    rig_give(rig, RELAY, ITEM, rig->hosts[OWNER].copies[ITEM].version);
    rig_link(rig, READER, RELAY);
    rig_wait(rig, rig->config.audit_every);
    ck_assert_uint_eq(rig->sent[PEER_AUDIT], 1);
    assert_verdicts(rig, RIG_UNSETTLED, RIG_UNSETTLED);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_reader_that_sees_the_change_itself_cannot_tell_since_its_last_check)
{
    struct rig *rig = rig_apart(peer_defaults(0));
    struct rig_host *reader = &rig->hosts[READER];

    log_read(rig, READER, 0);
    rig_wait(rig, 10);
    log_read(rig, READER, 1);
    rig_wait(rig, 10);
    reader->copies[ITEM].version = peer_update(reader->peer, ITEM, 15, rig_clock(rig, READER));
    reader->copies[ITEM].original = true;
    rig_wait(rig, rig->config.audit_every);
    assert_verdicts(rig, PEER_GOOD, PEER_UNKNOWN);
    rig_destroy(rig);
}
END_TEST

START_TEST(an_access_within_the_round_trip_or_the_drift_of_an_update_is_unknown)
{
    for (int slow = 0; slow <= 1; slow++) {
        struct rig *rig = rig_apart(peer_defaults(0));

        read_around_an_update(rig);
        rig->latency = slow ? 2 : 0;
        rig_wait(rig, slow ? 0 : 2000);
        meet_owner(rig);
        assert_verdicts(rig, PEER_UNKNOWN, PEER_UNKNOWN);
        rig_destroy(rig);
    }
}
END_TEST

START_TEST(an_owner_that_forgot_a_version_knows_only_that_it_ended_before_the_latest)
{
    struct peer_config config = peer_defaults(0);

    config.history.entries = 1;
    struct rig *rig = rig_apart(config);

    read_around_an_update(rig);
    rig_wait(rig, 1);
    rig_update(rig, OWNER, ITEM);
    rig_wait(rig, 1);
    log_read(rig, READER, 2);
    meet_owner(rig);
    assert_verdicts(rig, PEER_UNKNOWN, PEER_UNKNOWN);
    ck_assert_int_eq(rig->verdicts[2], PEER_STALE);
    rig_destroy(rig);
}
END_TEST

START_TEST(the_log_gives_up_on_its_oldest_when_full_or_too_old)
{
    struct peer_config config = peer_defaults(0);

    config.log = (struct peer_limit){1, 100};
    struct rig *rig = rig_apart(config);

    read_around_an_update(rig);
    rig_wait(rig, 99);
    assert_verdicts(rig, PEER_UNKNOWN, RIG_UNSETTLED);
    rig_wait(rig, 1);
    assert_verdicts(rig, PEER_UNKNOWN, PEER_UNKNOWN);
    meet_owner(rig);
    ck_assert_uint_eq(rig->sent[PEER_AUDIT], 0);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_long_log_leaves_room_for_queries_and_is_all_audited)
{
    struct rig *rig = rig_create(peer_defaults(0));

    for (uint64_t item = 0; item < RIG_ITEMS; item++)
        peer_log_tentative(rig->hosts[READER].peer, item, rig_update(rig, OWNER, item), item, 0);
    rig_link(rig, READER, RELAY);
    rig_wait(rig, rig->config.audit_every);
    ck_assert_uint_eq(rig->sent[PEER_AUDIT], PEER_MAX_QUESTIONS / 2);
    ck_assert_uint_eq(rig_query(rig, READER, ITEM)->count, 0);
    rig_link(rig, READER, OWNER);
    for (int i = 0; i < 4; i++)
        rig_wait(rig, 1);
    for (uint64_t item = 0; item < RIG_ITEMS; item++)
        ck_assert_int_eq(rig->verdicts[item], PEER_GOOD);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_restored_log_settles_as_surely_as_the_pause_is_known)
{
    for (int known = 0; known <= 1; known++) {
        struct rig *rig = rig_apart(peer_defaults(0));
        struct peer_age pause = {60, known ? 60 : INFINITY};
        size_t count = 0;

        read_around_an_update(rig);
        struct peer_access *saved =
            peer_save_log(rig->hosts[READER].peer, rig_clock(rig, READER), &count);

        ck_assert_uint_eq(count, 2);
        rig_wait(rig, 60);
        rig_restart(rig, READER, 1);
        ck_assert_int_eq(
            peer_restore_log(rig->hosts[READER].peer, saved, count, pause, rig_clock(rig, READER)),
            0);
        meet_owner(rig);
        assert_verdicts(rig, PEER_GOOD, known ? PEER_STALE : PEER_UNKNOWN);
        free(saved);
        rig_destroy(rig);
    }
}
END_TEST

START_TEST(a_damaged_log_is_refused_whole)
{
    const struct peer_access saved[] = {{ITEM, 0, {1, 0}, {1, 1}}, {ITEM, 1, {1, 0}, {NAN, 1}}};
    struct rig *rig = rig_create(peer_defaults(0));
    struct peer *peer = rig->hosts[READER].peer;
    size_t count = 1;

    ck_assert_int_eq(peer_restore_log(peer, saved, 2, (struct peer_age){0, 0}, 0), -EINVAL);
    ck_assert_int_eq(peer_restore_log(peer, saved, 1, (struct peer_age){-1, 0}, 0), -EINVAL);
    free(peer_save_log(peer, 0, &count));
    ck_assert_uint_eq(count, 0);
    rig_destroy(rig);
}
END_TEST

/* Joins a random pair now and then, and otherwise parts one. */
static void stir(struct rig *rig)
{
    size_t a = random_below(&rig->random, RIG_HOSTS), b = random_below(&rig->random, RIG_HOSTS);

    if (rig->linked[a][b])
        rig_cut(rig, a, b);
    else if (a != b && random_below(&rig->random, 6) == 0)
        rig_link(rig, a, b);
}

static void reunite(struct rig *rig)
{
    rig->loss = 0;
    for (size_t host = 0; host < RIG_HOSTS; host++)
        if (host != OWNER && !rig->linked[host][OWNER])
            rig_link(rig, host, OWNER);
    rig_wait(rig, rig->config.audit_every);
}

START_TEST(no_verdict_is_wrong_on_slow_lossy_links_that_repeat_packets)
{
    enum { ROUNDS = 1500 };
    struct rig *rig = rig_apart(peer_defaults(0));
    int truth[ROUNDS], tally[PEER_UNKNOWN + 1] = {0};

    rig->latency = 0.01;
    rig->loss = rig->echoes = 0.2;
    for (uint64_t tag = 0; tag < ROUNDS; tag++) {
        size_t host = OWNER + 1 + random_below(&rig->random, RIG_HOSTS - OWNER - 1);
        struct peer_version read = rig->hosts[OWNER].copies[ITEM].version;

        truth[tag] = read.counter > 1 && tag % 2 ? PEER_STALE : PEER_GOOD;
        read.counter -= truth[tag] == PEER_STALE;
        peer_log_tentative(rig->hosts[host].peer, ITEM, read, tag, rig_clock(rig, host));
        stir(rig);
        rig_wait(rig, random_unit(&rig->random) + 0.001);
        if (random_below(&rig->random, 50) == 0)
            rig_update(rig, OWNER, ITEM);
        rig->now += 0.001;
    }
    reunite(rig);
    for (size_t tag = 0; tag < ROUNDS; tag++) {
        int verdict = rig->verdicts[tag];

        ck_assert(verdict == truth[tag] || verdict == PEER_UNKNOWN);
        tally[verdict]++;
    }
    ck_assert_int_gt(tally[PEER_GOOD], ROUNDS / 4);
    ck_assert_int_gt(tally[PEER_STALE], ROUNDS / 4);
    rig_destroy(rig);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        meeting_the_owner_settles_every_version_that_was_read,
        a_distant_owner_is_found_by_a_query_or_by_the_next_audit,
        a_replica_cannot_settle_an_access,
        a_reader_that_sees_the_change_itself_cannot_tell_since_its_last_check,
        an_access_within_the_round_trip_or_the_drift_of_an_update_is_unknown,
        an_owner_that_forgot_a_version_knows_only_that_it_ended_before_the_latest,
        the_log_gives_up_on_its_oldest_when_full_or_too_old,
        a_long_log_leaves_room_for_queries_and_is_all_audited,
        a_restored_log_settles_as_surely_as_the_pause_is_known,
        a_damaged_log_is_refused_whole,
        no_verdict_is_wrong_on_slow_lossy_links_that_repeat_packets,
        NULL,
    };

    return runner_suite("peer log", tests);
}
