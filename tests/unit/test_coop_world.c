/* The simulator's short cuts, against worked cases and plain models. */
#include "base/memory.h"
#include "sim/coop/caches.h"
#include "tests/unit/runner.h"

static struct overlay *overlay_of(const char *links)
{
    struct overlay *overlay = overlay_create(26);

    for (const char *at = links; at[0]; at += at[2] ? 3 : 2)
        overlay_link(overlay, (uint32_t)(at[0] - 'a'), (uint32_t)(at[1] - 'a'));
    return overlay;
}

static uint64_t set_of(const char *names)
{
    uint64_t set = 0;

    for (; *names; names++)
        peer_set_add(&set, (size_t)(*names - 'a'));
    return set;
}

static uint64_t members(const struct peer_list *list)
{
    uint64_t set = 0;

    for (size_t i = 0; i < list->count; i++)
        peer_set_add(&set, list->peers[i]);
    return set;
}

START_TEST(holders_and_the_ttl_stop_a_query_and_the_nearest_holder_serves)
{
    /* The paper's figure 3, with e behind a holder, g a farther holder and i past the TTL. */
    struct overlay *overlay = overlay_of("ba ac ad de cf cg fi bh");
    struct flood *flood = flood_create(overlay, 3, 1);
    uint64_t holders[PEER_SET_GROUP] = {set_of("dgi")};
    const struct flood_outcome *outcome = flood_query(flood, 'b' - 'a', holders);

    ck_assert_uint_eq(outcome->silent[0], set_of("fh"));
    ck_assert_uint_eq(members(&outcome->replied), set_of("acdg"));
    ck_assert_uint_eq(members(&outcome->connected), set_of("ad"));
    ck_assert_uint_eq(outcome->messages, 6);
    flood_destroy(flood);
    overlay_destroy(overlay);
}
END_TEST

START_TEST(equal_holders_and_equal_routes_are_chosen_equally_often)
{
    struct overlay *overlay = overlay_of("ab ac bd cd ae ef");
    struct flood *flood = flood_create(overlay, 2, 1);
    uint64_t holders[PEER_SET_GROUP] = {set_of("df")};
    unsigned through[26] = {0};

    for (unsigned i = 0; i < 2000; i++)
        through[flood_query(flood, 0, holders)->connected.peers[1]]++;
    ck_assert_double_eq_tol(through['b' - 'a'], 500, 80);
    ck_assert_double_eq_tol(through['c' - 'a'], 500, 80);
    ck_assert_double_eq_tol(through['e' - 'a'], 1000, 80);
    flood_destroy(flood);
    overlay_destroy(overlay);
}
END_TEST

/* Over one group of words. */
enum { MANY = 600, TTL = 4 };

/* A message at a time. Fills in each peer's hops, 0 if it hears nothing; returns the messages. */
static uint64_t flood_plainly(const struct overlay *overlay, uint32_t asker,
                              const uint64_t *holders, unsigned *hops)
{
    uint32_t queue[MANY] = {asker}, parents[MANY] = {asker};
    uint64_t messages = 0;

    for (size_t head = 0, tail = 1; head < tail; head++) {
        uint32_t from = queue[head];

        for (uint32_t to = 0; to < MANY && hops[from] < TTL && !peer_set_has(holders, from); to++) {
            if (!peer_set_has(overlay_neighbour_set(overlay, from), to) || to == parents[head])
                continue;
            messages++;
            if (to != asker && hops[to] == 0) {
                hops[to] = hops[from] + 1;
                parents[tail] = from;
                queue[tail++] = to;
            }
        }
    }
    return messages;
}

START_TEST(a_flood_on_sets_matches_one_of_messages)
{
    struct random random = {1};
    struct overlay *overlay = overlay_power_law(MANY, 60, 0.63, &random);
    struct flood *flood = flood_create(overlay, TTL, 1);

    for (uint32_t asker = 0; asker < MANY; asker += 13) {
        uint64_t holders[2 * PEER_SET_GROUP] = {0}, replied[2 * PEER_SET_GROUP] = {0};
        unsigned hops[MANY] = {0}, nearest = 0, wrong = 0;

        for (unsigned i = 0; i < asker % 40; i++)
            peer_set_add(holders, random_below(&random, MANY));
        peer_set_remove(holders, asker);
        const struct flood_outcome *outcome = flood_query(flood, asker, holders);

        ck_assert_uint_eq(outcome->messages, flood_plainly(overlay, asker, holders, hops));
        for (size_t i = 0; i < outcome->replied.count; i++)
            peer_set_add(replied, outcome->replied.peers[i]);
        for (size_t peer = 0; peer < MANY; peer++) {
            wrong += peer_set_has(outcome->silent, peer) + peer_set_has(replied, peer) !=
                     (hops[peer] > 0);
            if (hops[peer] > 0 && peer_set_has(holders, peer)) {
                wrong += !peer_set_has(replied, peer);
                nearest = nearest ? MIN(nearest, hops[peer]) : hops[peer];
            }
        }
        ck_assert_uint_eq(wrong, 0);
        ck_assert_uint_eq(outcome->connected.count, nearest);
        for (size_t i = 0; i < nearest; i++)
            ck_assert_uint_eq(hops[outcome->connected.peers[i]], nearest - i);
    }
    flood_destroy(flood);
    overlay_destroy(overlay);
}
END_TEST

START_TEST(degrees_follow_the_power_law_less_the_repeated_links)
{
    struct overlay *overlay = overlay_power_law(500, 100, 0.63, &(struct random){1});

    ck_assert_double_eq_tol(overlay->degrees[0], 88, 13);   /* 100 ends */
    ck_assert_double_eq_tol(overlay->degrees[9], 21, 3);    /* 23 */
    ck_assert_double_eq_tol(overlay->degrees[499], 1.5, 1); /* 2 */
    overlay_destroy(overlay);
}
END_TEST

enum { PEERS = 24, ITEMS = 40, CAPACITY = 5 };

/* Counts each query as it comes, and values every cached item at every offer. */
struct model {
    struct coop_config policy;
    double access_rates[ITEMS];
    struct coop_item items[PEERS][ITEMS];
    uint64_t holders[ITEMS];
};

static struct coop_costs model_costs(const struct model *model, size_t item)
{
    return (struct coop_costs){model->access_rates[item], ITEMS / 2.0, 2};
}

static void model_offer(struct model *model, size_t peer, size_t item, double now)
{
    struct coop_item *items = model->items[peer];
    struct coop_costs costs = model_costs(model, item);
    double lowest = coop_absent_value(&model->policy, &items[item], &costs, now);
    size_t victim = item;

    for (size_t other = 0; other < ITEMS; other++) {
        costs = model_costs(model, other);
        double value = coop_cached_value(&model->policy, &items[other], &costs, now);

        if (peer_set_has(&model->holders[other], peer) && value < lowest) {
            lowest = value;
            victim = other;
        }
    }
    if (victim == item)
        return;
    coop_item_evicted(&model->policy, &items[victim], now);
    coop_item_admitted(&model->policy, &items[item], now);
    peer_set_remove(&model->holders[victim], peer);
    peer_set_add(&model->holders[item], peer);
}

static void model_count(struct model *model, size_t item, const struct flood_outcome *outcome)
{
    uint64_t replied = members(&outcome->replied), connected = members(&outcome->connected);

    for (size_t peer = 0; peer < PEERS; peer++) {
        struct coop_counts *counts = &model->items[peer][item].counts;
        struct coop_query query = {0};

        if (peer_set_has(outcome->silent, peer) || peer_set_has(&replied, peer))
            coop_count(counts, &query, COOP_FAILED);
        if (peer_set_has(&replied, peer))
            coop_count(counts, &query, COOP_SUCCEEDED);
        if (peer_set_has(&connected, peer))
            coop_count(counts, &query, COOP_CONNECTED);
    }
}

static struct model *model_create(struct coop_config policy)
{
    struct model *model = memory_new(struct model);

    model->policy = policy;
    for (size_t item = 0; item < ITEMS; item++) {
        model->access_rates[item] = 0.02 / (double)(item + 1);
        model->holders[item] = item < CAPACITY ? (UINT64_C(1) << PEERS) - 1 : 0;
        for (size_t peer = 0; peer < PEERS; peer++)
            model->items[peer][item] = coop_item_new(0);
    }
    return model;
}

static void compare_with_model(unsigned warm_up, bool alpha_from_prior)
{
    struct random random = {warm_up};
    struct model *model = model_create((struct coop_config){warm_up, 0.02, 1, alpha_from_prior});
    struct caches *caches =
        caches_create(&(struct caches_config){.peers = PEERS,
                                              .items = ITEMS,
                                              .capacity = CAPACITY,
                                              .tastes = 1,
                                              .access_rates = model->access_rates,
                                              .download = 2,
                                              .policy = model->policy});
    struct overlay *overlay = overlay_power_law(PEERS, 10, 0.63, &random);
    struct flood *flood = flood_create(overlay, 2, 1);
    size_t replacements = 0, wrong = 0;

    for (unsigned slot = 0; slot < 3000; slot++) {
        uint32_t asker = (uint32_t)random_below(&random, PEERS);
        size_t wanted = random_below(&random, ITEMS);

        if (slot >= warm_up)
            caches_end_warm_up(caches, (slot - warm_up) % ITEMS, slot);
        replacements += caches_offer(caches, slot % ITEMS, slot);
        for (size_t peer = 0; peer < PEERS; peer++)
            if (!peer_set_has(&model->holders[slot % ITEMS], peer))
                model_offer(model, peer, slot % ITEMS, slot);
        for (size_t item = 0; item < ITEMS; item++)
            wrong += *caches_holders(caches, item) != model->holders[item];
        if (peer_set_has(&model->holders[wanted], asker))
            continue;
        const struct flood_outcome *outcome =
            flood_query(flood, asker, caches_holders(caches, wanted));

        caches_count(caches, wanted, outcome);
        model_count(model, wanted, outcome);
    }
    ck_assert_uint_eq(wrong, 0);
    ck_assert_uint_gt(replacements, 100);
    flood_destroy(flood);
    overlay_destroy(overlay);
    caches_destroy(caches);
    free(model);
}

START_TEST(floors_and_the_backlog_change_no_decision)
{
    compare_with_model(0, false);
    compare_with_model(3, false);
    compare_with_model(3, true);
    compare_with_model(2 * ITEMS + 1, false);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        holders_and_the_ttl_stop_a_query_and_the_nearest_holder_serves,
        equal_holders_and_equal_routes_are_chosen_equally_often,
        a_flood_on_sets_matches_one_of_messages,
        degrees_follow_the_power_law_less_the_repeated_links,
        floors_and_the_backlog_change_no_decision,
        NULL,
    };

    return runner_suite("coop world", tests);
}
