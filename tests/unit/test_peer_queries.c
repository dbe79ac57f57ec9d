#include "base/numbers.h"
#include "tests/unit/peer_rig.h"
#include "tests/unit/runner.h"

#include <errno.h>
#include <math.h>

enum { ITEM = 7 };

static const struct peer_version OLD = {1, 99}, NEW = {2, 99};

static uint64_t start_query(struct rig *rig, size_t host, uint64_t tag)
{
    uint64_t id = 0;

    ck_assert_int_eq(peer_query(rig->hosts[host].peer, ITEM, tag, rig_clock(rig, host), &id), 0);
    return id;
}

START_TEST(the_original_beats_a_nearer_replica_and_ends_the_query_at_once)
{
    struct rig *rig = rig_create(peer_defaults(0));
    const struct peer_answer *answer = &rig->hosts[0].answer;

    rig_chain(rig, 0, 3);
    rig_give(rig, 1, ITEM, rig_update(rig, 3, ITEM));
    start_query(rig, 0, 42);
    rig_deliver(rig);
    ck_assert_uint_eq(rig->hosts[0].answers, 1);
    ck_assert_uint_eq(answer->tag, 42);
    ck_assert_uint_eq(answer->count, 2);
    ck_assert(answer->sources[0].copy.original && !answer->sources[1].copy.original);
    ck_assert_uint_eq(answer->sources[0].holder, rig_key(3));
    ck_assert_uint_eq(answer->sources[0].via, rig_key(1));
    ck_assert_uint_eq(answer->sources[0].hops, 3);
    rig_wait(rig, 1);
    ck_assert_uint_eq(rig->hosts[0].answers, 1);
    rig_destroy(rig);
}
END_TEST

START_TEST(an_owner_asks_nobody)
{
    struct rig *rig = rig_create(peer_defaults(0));

    rig_chain(rig, 0, 1);
    rig_update(rig, 0, ITEM);
    ck_assert(rig_query(rig, 0, ITEM)->sources[0].copy.original);
    ck_assert_uint_eq(rig->sent[PEER_QUERY], 0);
    rig_destroy(rig);
}
END_TEST

START_TEST(replicas_rank_newest_then_nearest_and_the_best_are_kept)
{
    static const unsigned hops[PEER_MAX_SOURCES] = {9, 11, 0, 1, 2, 3, 4, 5};
    struct peer_config config = peer_defaults(0);

    config.ttl = RIG_HOSTS;
    struct rig *rig = rig_create(config);

    rig_chain(rig, 0, 11);
    for (size_t host = 0; host <= 11; host++)
        rig_give(rig, host, ITEM, host == 9 || host == 11 ? NEW : OLD);
    const struct peer_answer *answer = rig_query(rig, 0, ITEM);

    ck_assert_uint_eq(answer->count, PEER_MAX_SOURCES);
    for (size_t i = 0; i < PEER_MAX_SOURCES; i++) {
        ck_assert_uint_eq(answer->sources[i].hops, hops[i]);
        ck_assert_uint_eq(answer->sources[i].holder, rig_key(hops[i]));
    }
    rig_destroy(rig);
}
END_TEST

START_TEST(a_query_goes_no_further_than_its_ttl)
{
    struct peer_config config = peer_defaults(0);

    config.ttl = 3;
    struct rig *rig = rig_create(config);

    rig_chain(rig, 0, 5);
    rig_give(rig, 4, ITEM, OLD);
    ck_assert_uint_eq(rig_query(rig, 0, ITEM)->count, 0);
    ck_assert_uint_eq(rig->sent[PEER_QUERY], 3);
    ck_assert_uint_eq(rig_query(rig, 1, ITEM)->count, 1);
    rig_destroy(rig);
}
END_TEST

START_TEST(each_host_forwards_and_answers_a_query_once)
{
    struct rig *rig = rig_create(peer_defaults(0));

    for (size_t a = 0; a < 5; a++) {
        rig_give(rig, a, ITEM, OLD);
        for (size_t b = 0; b < a; b++)
            rig_link(rig, a, b);
    }
    ck_assert_uint_eq(rig_query(rig, 0, ITEM)->count, 5);
    ck_assert_uint_eq(rig->sent[PEER_QUERY], 4 + 4 * 3);
    ck_assert_uint_eq(rig->sent[PEER_REPLY], 4);
    rig->echoes = 0.5;
    ck_assert_uint_eq(rig_query(rig, 0, ITEM)->count, 5);
    rig_destroy(rig);
}
END_TEST

START_TEST(only_hosts_on_the_path_observe_a_reply)
{
    struct rig *rig = rig_create(peer_defaults(0));
    const struct peer_source *seen = &rig->hosts[1].observed;

    rig_chain(rig, 0, 3);
    rig_link(rig, 1, 4);
    rig_give(rig, 3, ITEM, NEW);
    rig_query(rig, 0, ITEM);
    for (size_t host = 0; host <= 4; host++)
        ck_assert_uint_eq(rig->hosts[host].observations, host == 1 || host == 2);
    ck_assert(seen->holder == rig_key(3) && seen->via == rig_key(2) && seen->hops == 2);
    ck_assert(peer_version_equals(seen->copy.version, NEW) && !seen->copy.original);
    rig_destroy(rig);
}
END_TEST

START_TEST(open_queries_are_bounded_and_end_when_patience_runs_out)
{
    struct rig *rig = rig_create(peer_defaults(0));
    uint64_t id = 0;

    rig_chain(rig, 0, 2);
    rig_give(rig, 2, ITEM, OLD);
    for (uint64_t tag = 0; tag < PEER_MAX_QUESTIONS; tag++)
        start_query(rig, 0, tag);
    ck_assert_int_eq(peer_query(rig->hosts[0].peer, ITEM, 0, rig_clock(rig, 0), &id), -EBUSY);
    rig_deliver(rig);
    ck_assert_uint_eq(rig->hosts[1].observations, PEER_MAX_QUESTIONS);
    rig_wait(rig, 0.25);
    ck_assert_uint_eq(rig->hosts[0].answers, 0);
    rig_wait(rig, 0.25);
    ck_assert_uint_eq(rig->hosts[0].answers, PEER_MAX_QUESTIONS);
    ck_assert_uint_eq(rig_query(rig, 0, ITEM)->count, 1);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_late_reply_is_not_taken_for_the_next_querys)
{
    struct rig *rig = rig_create(peer_defaults(0));
    struct peer *asker = rig->hosts[0].peer;

    rig_chain(rig, 0, 1);
    uint64_t first = start_query(rig, 0, 0);
    struct peer_message late = {PEER_REPLY, 1,
                                .search = {rig_key(0), first, ITEM, OLD, .holder = rig_key(1)}};

    peer_conclude(asker, first);
    uint64_t second = start_query(rig, 0, 0);

    ck_assert_int_eq(peer_receive(asker, rig_key(1), &late, rig_clock(rig, 0)), 0);
    peer_conclude(asker, first);
    ck_assert_uint_eq(rig->hosts[0].answers, 1);
    peer_conclude(asker, second);
    ck_assert_uint_eq(rig->hosts[0].answer.count, 0);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_reply_stops_where_its_path_has_broken_or_been_forgotten)
{
    struct peer_config config = peer_defaults(0);

    config.askers.entries = 1;
    for (int fault = 0; fault <= 3; fault++) {
        struct rig *rig = rig_create(config);

        rig_chain(rig, 0, 2);
        struct peer_message reply = {
            PEER_REPLY, 1,
            .search = {rig_key(0), start_query(rig, 0, 0), ITEM, OLD, .holder = rig_key(2)}};

        rig_deliver(rig);
        if (fault == 1)
            rig_cut(rig, 0, 1);
        else if (fault == 2)
            rig_wait(rig, config.askers.lifetime);
        else if (fault == 3)
            rig_query(rig, 2, ITEM);
        peer_receive(rig->hosts[1].peer, rig_key(2), &reply, rig_clock(rig, 1));
        ck_assert_uint_eq(rig->sent[PEER_REPLY], fault == 0);
        rig_destroy(rig);
    }
}
END_TEST

START_TEST(a_restarted_host_is_heard_at_once)
{
    struct rig *rig = rig_create(peer_defaults(0));

    rig_give(rig, 1, ITEM, OLD);
    for (uint32_t incarnation = 3; incarnation > 0; incarnation--) {
        rig_restart(rig, 0, incarnation);
        rig_link(rig, 0, 1);
        ck_assert_uint_eq(rig_query(rig, 0, ITEM)->count, 1);
    }
    rig_destroy(rig);
}
END_TEST

START_TEST(neighbours_are_distinct_and_bounded)
{
    struct peer_config config = peer_defaults(0);

    config.invalidation = PEER_UB;
    struct rig *rig = rig_create(config);
    struct peer *peer = rig->hosts[0].peer;

    ck_assert_int_eq(peer_join(peer, rig_key(0), 0), -EINVAL);
    for (uint64_t key = 1; key <= PEER_MAX_NEIGHBOURS; key++)
        ck_assert_int_eq(peer_join(peer, key, 0), 0);
    ck_assert_int_eq(peer_join(peer, 1, 0), -EEXIST);
    ck_assert_int_eq(peer_join(peer, 1000, 0), -ENOSPC);
    peer_leave(peer, 1);
    ck_assert_int_eq(peer_join(peer, 1000, 0), 0);
    rig_destroy(rig);
}
END_TEST

START_TEST(strangers_and_malformed_messages_change_nothing)
{
    const struct peer_stamp good = {ITEM, NEW, 0}, unsorted[] = {good, {1, NEW, 0}};
    const struct peer_message bad[] = {
        {PEER_TABLE + 1, 1, .report = good},
        {PEER_REPORT, 0, .report = good},
        {PEER_REPORT, PEER_MAX_HOPS + 1, .report = good},
        {PEER_REPORT, 1, .report = {ITEM, NEW, NAN}},
        {PEER_REPORT, 1, .report = {ITEM, {UINT64_MAX, 0}, 0}},
        {PEER_QUERY, 3, .search = {.item = ITEM, .ttl = 2}},
        {PEER_QUERY, 1, .search = {.item = ITEM, .ttl = PEER_MAX_HOPS + 1}},
        {PEER_REPLY, 1, .search = {.item = ITEM}},
        {PEER_FINDING, 1, .search = {.ended = {2, 1}}},
        {PEER_TABLE, 1, .table = {0, UINT64_MAX, 2, unsorted}},
        {PEER_TABLE, 1, .table = {0, ITEM - 1, 1, &good}},
        {PEER_TABLE, 1, .table = {0, UINT64_MAX, PEER_STAMPS_PER_MESSAGE + 1, &good}},
    };
    const struct peer_message report = {PEER_REPORT, 1, .report = good};
    struct rig *rig = rig_create(peer_defaults(0));
    struct peer *peer = rig->hosts[0].peer;

    rig_link(rig, 0, 1);
    rig_give(rig, 0, ITEM, OLD);
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        ck_assert_int_eq(peer_receive(peer, rig_key(1), &bad[i], 0), -EBADMSG);
    ck_assert_int_eq(peer_receive(peer, rig_key(2), &report, 0), -ENOTCONN);
    ck_assert(rig_holds(rig, 0, ITEM));
    ck_assert_int_eq(peer_receive(peer, rig_key(1), &report, 0), 0);
    ck_assert(!rig_holds(rig, 0, ITEM));
    rig_destroy(rig);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        the_original_beats_a_nearer_replica_and_ends_the_query_at_once,
        an_owner_asks_nobody,
        replicas_rank_newest_then_nearest_and_the_best_are_kept,
        a_query_goes_no_further_than_its_ttl,
        each_host_forwards_and_answers_a_query_once,
        only_hosts_on_the_path_observe_a_reply,
        open_queries_are_bounded_and_end_when_patience_runs_out,
        a_late_reply_is_not_taken_for_the_next_querys,
        a_reply_stops_where_its_path_has_broken_or_been_forgotten,
        a_restarted_host_is_heard_at_once,
        neighbours_are_distinct_and_bounded,
        strangers_and_malformed_messages_change_nothing,
        NULL,
    };

    return runner_suite("peer queries", tests);
}
