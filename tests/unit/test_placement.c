#include "base/numbers.h"
#include "base/random.h"
#include "policies/placement/groups.h"
#include "tests/unit/runner.h"

#include <stdio.h>
#include <string.h>

enum { HOSTS = 6, ITEMS = 10 };

/* The paper's Table 1: a row an item, a column a host. */
static const double TABLE_1[ITEMS][HOSTS] = {
    {0.65, 0.25, 0.17, 0.22, 0.31, 0.24}, {0.44, 0.62, 0.41, 0.40, 0.42, 0.46},
    {0.35, 0.44, 0.50, 0.25, 0.45, 0.37}, {0.31, 0.15, 0.10, 0.60, 0.09, 0.10},
    {0.51, 0.41, 0.43, 0.38, 0.71, 0.20}, {0.08, 0.07, 0.05, 0.15, 0.20, 0.62},
    {0.38, 0.32, 0.37, 0.33, 0.40, 0.32}, {0.22, 0.33, 0.21, 0.23, 0.24, 0.17},
    {0.18, 0.16, 0.19, 0.17, 0.24, 0.21}, {0.09, 0.08, 0.06, 0.11, 0.12, 0.09},
};

/* The two groups' columns of its Table 2. */
static const double TABLE_2[2][ITEMS] = {
    {1.29, 1.87, 1.54, 1.16, 1.73, 0.35, 1.40, 0.99, 0.70, 0.34},
    {0.55, 0.88, 0.82, 0.19, 0.91, 0.82, 0.72, 0.41, 0.45, 0.21},
};

#define PAPER_LINKS "12 13 24 34 45 56"

struct network {
    struct placement_view view;
    bool linked[HOSTS * HOSTS], replica[HOSTS * ITEMS];
    double frequency[HOSTS * ITEMS];
    uint64_t capacity[HOSTS], size[ITEMS];
    size_t owner[ITEMS];
    char text[256];
};

static void connect_hosts(struct network *net, size_t a, size_t b)
{
    net->linked[a * HOSTS + b] = net->linked[b * HOSTS + a] = true;
}

/* Table 1, with room for two replicas a host. Links and plans count from 1, as the paper does. */
static void set_up(struct network *net, const char *links)
{
    *net = (struct network){
        .view = {HOSTS, ITEMS, net->linked, net->frequency, net->capacity, net->size, net->owner}};
    for (size_t i = 0; i < strlen(links); i += 3)
        connect_hosts(net, (size_t)(links[i] - '1'), (size_t)(links[i + 1] - '1'));
    for (size_t item = 0; item < ITEMS; item++) {
        net->size[item] = 1;
        net->owner[item] = item < HOSTS ? item : PLACEMENT_NO_OWNER;
        for (size_t host = 0; host < HOSTS; host++) {
            net->capacity[host] = 2;
            net->frequency[host * ITEMS + item] = TABLE_1[item][host];
        }
    }
}

/* Each host's replicas, and then a bar. */
static const char *plan(struct network *net, enum placement_method method)
{
    char *end = net->text;

    placement_plan(method, &net->view, net->replica);
    for (size_t host = 0; host < HOSTS; host++) {
        for (size_t item = 0; item < ITEMS; item++)
            if (net->replica[host * ITEMS + item])
                end += snprintf(end, 4, " %zu", item + 1);
        end += snprintf(end, 3, " |");
    }
    return net->text + 1;
}

/* A letter a host, with the first group "a". */
static const char *groups(struct network *net, const char *links)
{
    size_t group[HOSTS];

    set_up(net, links);
    placement_groups(&net->view, group);
    for (size_t host = 0; host < HOSTS; host++)
        net->text[host] = (char)('a' + group[host]);
    return net->text;
}

START_TEST(saf_gives_each_host_of_table_1_its_two_favourites)
{
    struct network net;

    set_up(&net, PAPER_LINKS);
    ck_assert_str_eq(plan(&net, PLACEMENT_SAF), "2 5 | 3 5 | 2 5 | 2 5 | 2 3 | 2 3 |");
}
END_TEST

/* From SAF, link by link, the host that yields and its trade:
 * 1-2: M1 2>7, M2 5>8.  1-3: M3 5>8.  2-4: M4 2>7.  4-5: M4 5>8.  5-6: M5 2>7, M6 3>1. */
START_TEST(dafn_trades_the_duplicates_of_table_1_between_neighbours)
{
    struct network net;

    set_up(&net, PAPER_LINKS);
    ck_assert_str_eq(plan(&net, PLACEMENT_DAFN), "5 7 | 3 8 | 2 8 | 7 8 | 3 7 | 1 2 |");
}
END_TEST

START_TEST(the_groups_and_their_frequencies_are_those_of_table_2)
{
    struct network net;
    size_t group[HOSTS];
    double sum[ITEMS];

    ck_assert_str_eq(groups(&net, PAPER_LINKS), "aaaabb");
    ck_assert_uint_eq(placement_groups(&net.view, group), 2);
    for (size_t which = 0; which < 2; which++) {
        placement_group_frequencies(&net.view, group, which, sum);
        for (size_t item = 0; item < ITEMS; item++)
            ck_assert_double_eq_tol(sum[item], TABLE_2[which][item], 1e-9);
    }
}
END_TEST

/* G1: 5 and 7 to M1, 8 to M2, 9 to M3, 6 and 10 to M4; then a second round, 2 to M3 and 5 to M2.
 * G2: 2 to M6, 3 and 7 to M5, 1 to M6. */
START_TEST(dcg_shares_out_table_2_and_fills_spare_room_in_a_second_round)
{
    struct network net;

    set_up(&net, PAPER_LINKS);
    ck_assert_str_eq(plan(&net, PLACEMENT_DCG), "5 7 | 5 8 | 2 9 | 6 10 | 3 7 | 1 2 |");
}
END_TEST

START_TEST(a_host_in_several_components_joins_the_largest)
{
    struct network net;

    ck_assert_str_eq(groups(&net, "12 13 23 34 45 56 36"), "bbaaaa");
    ck_assert_str_eq(groups(&net, "12 23 34 45 56 16"), "aaaaaa");
    ck_assert_str_eq(groups(&net, "12 23 34 45 56"), "ccbbaa");
    ck_assert_str_eq(groups(&net, "12 13 14"), "aabcde");
    ck_assert_str_eq(groups(&net, ""), "abcdef");
}
END_TEST

START_TEST(an_item_too_large_or_never_used_is_passed_over)
{
    struct network net;

    set_up(&net, "");
    memset(net.capacity, 0, sizeof(net.capacity));
    net.capacity[0] = 6;
    net.size[4] = 4;
    net.size[1] = 3;
    net.frequency[6] = 0;
    for (size_t method = 0; placement_name(method); method++)
        ck_assert_str_eq(plan(&net, method), "3 4 5 | | | | | |");
}
END_TEST

START_TEST(with_room_for_everything_every_method_copies_everything)
{
    struct network net;

    set_up(&net, PAPER_LINKS);
    for (size_t host = 0; host < HOSTS; host++)
        net.capacity[host] = UINT64_MAX;
    for (size_t method = 0; placement_name(method); method++) {
        plan(&net, method);
        for (size_t i = 0; i < COUNT_OF(net.replica); i++)
            ck_assert_int_eq(net.replica[i], net.owner[i % ITEMS] != i / ITEMS);
    }
}
END_TEST

static void assert_full_but_not_over(const struct network *net, size_t host)
{
    uint64_t used = 0, smallest_left_out = UINT64_MAX;

    for (size_t item = 0; item < ITEMS; item++) {
        if (net->replica[host * ITEMS + item])
            used += net->size[item];
        else if (net->owner[item] != host)
            smallest_left_out = MIN(smallest_left_out, net->size[item]);
    }
    ck_assert(!net->replica[host * ITEMS + host]);
    ck_assert_uint_le(used, net->capacity[host]);
    ck_assert_uint_lt(net->capacity[host] - used, smallest_left_out);
}

START_TEST(random_plans_fill_the_room_without_passing_it_and_repeat)
{
    struct random random = {1};

    for (int round = 0; round < 200; round++) {
        struct network net;

        set_up(&net, "");
        for (size_t item = 0; item < ITEMS; item++)
            net.size[item] = 1 + random_below(&random, 9);
        for (size_t a = 0; a < HOSTS; a++) {
            net.capacity[a] = random_below(&random, 30);
            for (size_t b = 0; b < a; b++)
                if (random_below(&random, 3) == 0)
                    connect_hosts(&net, a, b);
        }
        for (size_t method = 0; placement_name(method); method++) {
            struct network again = net;

            ck_assert_str_eq(plan(&net, method), plan(&again, method));
            for (size_t host = 0; host < HOSTS; host++)
                assert_full_but_not_over(&net, host);
        }
    }
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        saf_gives_each_host_of_table_1_its_two_favourites,
        dafn_trades_the_duplicates_of_table_1_between_neighbours,
        the_groups_and_their_frequencies_are_those_of_table_2,
        dcg_shares_out_table_2_and_fills_spare_room_in_a_second_round,
        a_host_in_several_components_joins_the_largest,
        an_item_too_large_or_never_used_is_passed_over,
        with_room_for_everything_every_method_copies_everything,
        random_plans_fill_the_room_without_passing_it_and_repeat,
        NULL,
    };

    return runner_suite("placement", tests);
}
