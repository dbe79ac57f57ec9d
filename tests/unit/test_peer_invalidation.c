#include "tests/unit/peer_rig.h"
#include "tests/unit/runner.h"

enum { ITEM = 7 };

static struct rig *rig_with(enum peer_invalidation invalidation)
{
    struct peer_config config = peer_defaults(0);

    config.invalidation = invalidation;
    return rig_create(config);
}

/* Leaves `holder` with a replica that `owner` has since replaced. */
static void outdate(struct rig *rig, size_t owner, size_t holder, uint64_t item)
{
    rig_give(rig, holder, item, rig_update(rig, owner, item));
    rig_update(rig, owner, item);
}

START_TEST(an_update_drops_the_replicas_in_reach_and_is_forwarded_once)
{
    struct rig *rig = rig_with(PEER_UB);
    struct peer_version old = rig_update(rig, 0, ITEM);

    rig_chain(rig, 0, 3);
    rig_link(rig, 3, 0);
    for (size_t host = 1; host <= 4; host++)
        rig_give(rig, host, ITEM, old);
    rig_update(rig, 0, ITEM);
    for (size_t host = 0; host <= 4; host++)
        ck_assert_int_eq(rig_holds(rig, host, ITEM), host == 0 || host == 4);
    ck_assert_uint_eq(rig->sent[PEER_REPORT], 2 + 3);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_third_host_carries_the_news_under_cr_but_not_under_ub)
{
    for (enum peer_invalidation method = PEER_UB; method <= PEER_CR; method++) {
        struct rig *rig = rig_with(method);

        rig_link(rig, 0, 1);
        rig_link(rig, 2, 3);
        outdate(rig, 0, 3, ITEM);
        rig_cut(rig, 0, 1);
        rig_link(rig, 1, 2);
        ck_assert_int_eq(rig_holds(rig, 3, ITEM), method == PEER_UB);
        rig_destroy(rig);
    }
}
END_TEST

START_TEST(a_meeting_floods_both_sides_with_only_what_is_new_however_long_the_tables)
{
    struct rig *rig = rig_with(PEER_CR);

    rig_link(rig, 0, 1);
    rig_link(rig, 2, 3);
    for (uint64_t item = 0; item < RIG_ITEMS; item++)
        outdate(rig, item % 2 ? 0 : 3, item % 2 ? 3 : 0, item);
    rig->sent[PEER_REPORT] = rig->sent[PEER_TABLE] = 0;
    rig_link(rig, 1, 2);
    for (uint64_t item = 0; item < RIG_ITEMS; item++)
        ck_assert(rig_holds(rig, 0, item) == item % 2 && rig_holds(rig, 3, item) != item % 2);
    ck_assert_uint_eq(rig->sent[PEER_TABLE], 2);
    ck_assert_uint_eq(rig->sent[PEER_REPORT], 50 + 2 * 50);
    rig_link(rig, 0, 3);
    ck_assert_uint_eq(rig->sent[PEER_REPORT], 50 + 2 * 50);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_copy_is_kept_only_if_newer_than_the_one_held_and_not_known_to_be_stale)
{
    struct rig *rig = rig_with(PEER_UB);
    const struct peer *peer = rig->hosts[1].peer;

    rig_link(rig, 0, 1);
    struct peer_version first = rig_update(rig, 0, ITEM);
    struct peer_version second = rig_update(rig, 0, ITEM);

    rig_cut(rig, 0, 1);
    struct peer_version third = rig_update(rig, 0, ITEM);

    ck_assert(!peer_may_keep(peer, ITEM, first));
    ck_assert(peer_may_keep(peer, ITEM, second) && peer_may_keep(peer, ITEM, third));
    rig_give(rig, 1, ITEM, third);
    ck_assert(!peer_may_keep(peer, ITEM, second) && !peer_may_keep(peer, ITEM, third));
    rig_destroy(rig);
}
END_TEST

START_TEST(a_report_that_the_data_outran_keeps_the_copy_and_travels_on)
{
    struct rig *rig = rig_with(PEER_CR);

    rig_link(rig, 1, 2);
    outdate(rig, 0, 2, ITEM);
    rig_give(rig, 1, ITEM, rig->hosts[0].copies[ITEM].version);
    rig_link(rig, 0, 1);
    ck_assert(rig_holds(rig, 1, ITEM) && !rig_holds(rig, 2, ITEM));
    rig_destroy(rig);
}
END_TEST

START_TEST(two_owners_agree_on_one_version_whatever_their_clocks_say)
{
    struct rig *rig = rig_with(PEER_CR);

    ck_assert_double_gt(rig_clock(rig, 2), rig_clock(rig, 3));
    rig_update(rig, 3, ITEM);
    rig_update(rig, 2, ITEM);
    rig_link(rig, 2, 3);
    ck_assert(!rig_holds(rig, 2, ITEM) && rig_holds(rig, 3, ITEM));
    ck_assert_uint_eq(rig_update(rig, 2, ITEM).counter, 2);
    ck_assert(rig_holds(rig, 2, ITEM) && !rig_holds(rig, 3, ITEM));
    rig_destroy(rig);
}
END_TEST

START_TEST(a_restarted_owner_recalls_its_version_and_counts_on_from_it)
{
    struct rig *rig = rig_with(PEER_CR);

    outdate(rig, 0, 1, ITEM);
    rig_restart(rig, 0, 1);
    rig_link(rig, 0, 1);
    ck_assert(rig_holds(rig, 1, ITEM));
    peer_recall(rig->hosts[0].peer, &(struct peer_stamp){ITEM, {2, rig_key(0)}, 0}, 0);
    rig_deliver(rig);
    ck_assert(rig_holds(rig, 0, ITEM) && !rig_holds(rig, 1, ITEM));
    rig_restart(rig, 0, 2);
    ck_assert_uint_eq(rig_update(rig, 0, ITEM).counter, 3);
    rig_destroy(rig);
}
END_TEST

START_TEST(a_full_timestamp_table_forgets_its_oldest)
{
    struct peer_config config = peer_defaults(0);

    config.stamps.entries = 2;
    struct rig *rig = rig_create(config);

    for (uint64_t item = 0; item < 3; item++)
        outdate(rig, 0, 1, item);
    rig_link(rig, 0, 1);
    ck_assert(rig_holds(rig, 1, 0) && !rig_holds(rig, 1, 1) && !rig_holds(rig, 1, 2));
    rig_destroy(rig);
}
END_TEST

START_TEST(a_stamp_ages_out_even_while_it_is_handed_on)
{
    struct rig *rig = rig_with(PEER_CR);
    double lifetime = rig->config.stamps.lifetime;
    struct peer_version old = {1, rig_key(0)};

    outdate(rig, 0, 2, ITEM);
    rig_wait(rig, 0.6 * lifetime);
    rig_link(rig, 0, 1);
    rig_wait(rig, 0.6 * lifetime);
    rig_link(rig, 1, 2);
    ck_assert(rig_holds(rig, 2, ITEM));
    ck_assert(!peer_may_keep(rig->hosts[1].peer, ITEM, old));
    rig_wait(rig, 0.6 * lifetime);
    ck_assert(peer_may_keep(rig->hosts[1].peer, ITEM, old));
    rig_destroy(rig);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        an_update_drops_the_replicas_in_reach_and_is_forwarded_once,
        a_third_host_carries_the_news_under_cr_but_not_under_ub,
        a_meeting_floods_both_sides_with_only_what_is_new_however_long_the_tables,
        a_copy_is_kept_only_if_newer_than_the_one_held_and_not_known_to_be_stale,
        a_report_that_the_data_outran_keeps_the_copy_and_travels_on,
        two_owners_agree_on_one_version_whatever_their_clocks_say,
        a_restarted_owner_recalls_its_version_and_counts_on_from_it,
        a_full_timestamp_table_forgets_its_oldest,
        a_stamp_ages_out_even_while_it_is_handed_on,
        NULL,
    };

    return runner_suite("peer invalidation", tests);
}
