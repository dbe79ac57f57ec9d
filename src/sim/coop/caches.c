#include "sim/coop/caches.h"

#include "base/heap.h"
#include "base/memory.h"
#include "policies/cooperative/replace.h"
#include "sim/coop/tournament.h"

#include <assert.h>
#include <string.h>

/* Slots for which floors hold. It changes the speed and no result: longer makes them looser. */
static const double FLOOR_SLOTS = 2500;

enum { BACKLOG_DIGITS = 32 };

struct cache {
    uint32_t *items; /* in each place */
    /* Each place's coop_cached_floor(). Valuing every cached item for every item on the air would
     * take most of the run. */
    struct tournament floors;
    size_t favourite; /* the item of rank 0 */
};

struct caches {
    struct caches_config config;
    size_t words;
    struct cache *peers;
    struct coop_item *items; /* by item, then by peer */
    uint32_t *places;        /* likewise; where the peer keeps the item, if it does */
    double floors_until;
    uint64_t *holders; /* a set for each item */
    /* Failures not yet reported to the policy, which needs them only when the item is on the air.
     * Each item has a set of peers for each binary digit, so one addition serves 64 peers. */
    uint64_t *backlog;
    uint8_t *backlog_digits;          /* in use, by item */
    struct coop_query *queries;       /* the current query, at each peer that replied */
    struct coop_candidate *shortlist; /* scratch */
    size_t *unsearched;               /* scratch: nodes of a tournament */
};

static struct coop_item *item_of(const struct caches *caches, size_t peer, size_t item)
{
    return &caches->items[item * caches->config.peers + peer];
}

static uint64_t *holders_of(const struct caches *caches, size_t item)
{
    return caches->holders + item * caches->words;
}

static struct coop_costs costs_of(const struct caches *caches, size_t peer, size_t item)
{
    const struct caches_config *config = &caches->config;
    size_t favourite = caches->peers[peer].favourite;
    size_t rank = item >= favourite ? item - favourite : item + config->items - favourite;

    return (struct coop_costs){config->access_rates[rank], (double)config->items / 2,
                               config->download};
}

static uint32_t *place_of(const struct caches *caches, size_t peer, size_t item)
{
    return &caches->places[item * caches->config.peers + peer];
}

static void set_floor(struct caches *caches, size_t peer, size_t place, size_t item, double now)
{
    struct cache *cache = &caches->peers[peer];
    struct coop_costs costs = costs_of(caches, peer, item);

    tournament_set(&cache->floors, place,
                   coop_cached_floor(&caches->config.policy, item_of(caches, peer, item), &costs,
                                     now, caches->floors_until));
}

static void put(struct caches *caches, size_t peer, size_t place, size_t item, double now)
{
    caches->peers[peer].items[place] = (uint32_t)item;
    *place_of(caches, peer, item) = (uint32_t)place;
    peer_set_add(holders_of(caches, item), peer);
    set_floor(caches, peer, place, item, now);
}

static void fill_by_pix(struct caches *caches, size_t peer)
{
    const struct caches_config *config = &caches->config;
    struct heap ranks = {0};

    for (size_t rank = 0; rank < config->items; rank++)
        heap_push(&ranks, -coop_pix_value(config->access_rates[rank], (double)config->items), rank);
    for (size_t place = 0; place < config->capacity; place++)
        put(caches, peer, place, caches_item_at_rank(caches, peer, heap_pop(&ranks).item), 0);
    heap_clear(&ranks);
}

struct caches *caches_create(const struct caches_config *config)
{
    struct caches *caches = memory_new(struct caches);

    assert(config->capacity <= TOURNAMENT_MAX_PLACES);
    caches->config = *config;
    caches->words = peer_set_words(config->peers);
    caches->peers = memory_zeroed(config->peers, sizeof *caches->peers);
    caches->items = memory_zeroed(config->items * config->peers, sizeof *caches->items);
    caches->places = memory_zeroed(config->items * config->peers, sizeof *caches->places);
    caches->holders = memory_zeroed(config->items * caches->words, sizeof *caches->holders);
    caches->backlog =
        memory_zeroed(config->items * BACKLOG_DIGITS * caches->words, sizeof *caches->backlog);
    caches->backlog_digits = memory_zeroed(config->items, sizeof *caches->backlog_digits);
    caches->queries = memory_zeroed(config->peers, sizeof *caches->queries);
    caches->shortlist = memory_zeroed(config->items, sizeof *caches->shortlist);
    caches->unsearched = memory_zeroed(config->items, sizeof *caches->unsearched);
    for (size_t i = 0; i < config->items * config->peers; i++)
        caches->items[i] = coop_item_new(0);
    for (size_t peer = 0; peer < config->peers; peer++) {
        caches->peers[peer] = (struct cache){
            .items = memory_zeroed(config->capacity, sizeof(uint32_t)),
            .floors = tournament_new(config->capacity),
            .favourite = peer % config->tastes * config->items / config->tastes,
        };
        fill_by_pix(caches, peer);
    }
    return caches;
}

void caches_destroy(struct caches *caches)
{
    for (size_t peer = 0; peer < caches->config.peers; peer++) {
        free(caches->peers[peer].items);
        free(caches->peers[peer].floors.nodes);
    }
    free(caches->peers);
    free(caches->items);
    free(caches->places);
    free(caches->holders);
    free(caches->backlog);
    free(caches->backlog_digits);
    free(caches->queries);
    free(caches->shortlist);
    free(caches->unsearched);
    free(caches);
}

size_t caches_item_at_rank(const struct caches *caches, size_t peer, size_t rank)
{
    size_t item = caches->peers[peer].favourite + rank;

    return item < caches->config.items ? item : item - caches->config.items;
}

const uint64_t *caches_holders(const struct caches *caches, size_t item)
{
    return holders_of(caches, item);
}

static uint64_t *backlog_of(const struct caches *caches, size_t item, unsigned digit)
{
    return caches->backlog + (digit * caches->config.items + item) * caches->words;
}

static void add_to_backlog(struct caches *caches, size_t item, const uint64_t *peers)
{
    for (size_t base = 0; base < caches->words; base += PEER_SET_GROUP) {
        uint64_t carries[PEER_SET_GROUP], any = 1;
        uint8_t digit = 0;

        memcpy(carries, peers + base, sizeof carries);
        for (; any && digit < BACKLOG_DIGITS; digit++) {
            uint64_t *set = backlog_of(caches, item, digit) + base;

            any = 0;
#pragma GCC unroll 8
            for (size_t word = 0; word < PEER_SET_GROUP; word++) {
                set[word] ^= carries[word];
                carries[word] &= ~set[word];
                any |= carries[word];
            }
        }
        caches->backlog_digits[item] = MAX(caches->backlog_digits[item], digit);
    }
}

static void report_backlog(struct caches *caches, size_t item)
{
    struct coop_item *row = item_of(caches, 0, item);

    for (unsigned digit = 0; digit < caches->backlog_digits[item]; digit++) {
        uint64_t *set = backlog_of(caches, item, digit);

        for (size_t word = 0; word < caches->words; word++)
            for (; set[word]; set[word] &= set[word] - 1)
                coop_count_failures(&row[peer_set_lowest(word, set[word])].counts, UINT32_C(1)
                                                                                       << digit);
    }
    caches->backlog_digits[item] = 0;
}

static void count_list(struct caches *caches, struct coop_item *row, const struct peer_list *list,
                       enum coop_outcome outcome)
{
    for (size_t i = 0; i < list->count; i++)
        coop_count(&row[list->peers[i]].counts, &caches->queries[list->peers[i]], outcome);
}

void caches_count(struct caches *caches, size_t item, const struct flood_outcome *outcome)
{
    struct coop_item *row = item_of(caches, 0, item);

    for (size_t i = 0; i < outcome->replied.count; i++) {
        __builtin_prefetch(&row[outcome->replied.peers[i]]);
        caches->queries[outcome->replied.peers[i]] = (struct coop_query){0};
    }
    add_to_backlog(caches, item, outcome->silent);
    count_list(caches, row, &outcome->replied, COOP_SUCCEEDED);
    count_list(caches, row, &outcome->connected, COOP_CONNECTED);
}

static void renew_floors(struct caches *caches, double now)
{
    caches->floors_until = now + FLOOR_SLOTS;
    for (size_t peer = 0; peer < caches->config.peers; peer++)
        for (size_t place = 0; place < caches->config.capacity; place++)
            set_floor(caches, peer, place, caches->peers[peer].items[place], now);
}

void caches_end_warm_up(struct caches *caches, size_t item, double now)
{
    const uint64_t *holders = holders_of(caches, item);

    for (size_t word = 0; word < caches->words; word++) {
        for (uint64_t bits = holders[word]; bits; bits &= bits - 1) {
            uint32_t peer = peer_set_lowest(word, bits);

            set_floor(caches, peer, *place_of(caches, peer, item), item, now);
        }
    }
}

/* Shortlists every item that could be the cheapest and worth under `limit`. Returns how many. */
static size_t draw_shortlist(struct caches *caches, size_t peer, double limit, double now)
{
    const struct cache *cache = &caches->peers[peer];
    size_t count = 0, pending = 0;

    caches->unsearched[pending++] = TOURNAMENT_ROOT;
    while (pending > 0) {
        size_t top = caches->unsearched[--pending];

        if (tournament_bound(&cache->floors, top) > limit)
            continue;
        size_t place = tournament_place(&cache->floors, top), item = cache->items[place];
        struct coop_costs costs = costs_of(caches, peer, item);
        double value =
            coop_cached_value(&caches->config.policy, item_of(caches, peer, item), &costs, now);

        caches->shortlist[count++] = (struct coop_candidate){item, 1, value};
        limit = MIN(limit, value);
        for (size_t node = cache->floors.places + place; node != top; node /= 2)
            if (tournament_bound(&cache->floors, node ^ 1) <= limit)
                caches->unsearched[pending++] = node ^ 1;
    }
    return count;
}

static bool offer_to(struct caches *caches, size_t peer, size_t item, double now)
{
    const struct coop_config *policy = &caches->config.policy;
    struct coop_costs costs = costs_of(caches, peer, item);
    double value = coop_absent_value(policy, item_of(caches, peer, item), &costs, now);
    size_t count = draw_shortlist(caches, peer, value, now);

    if (count == 0 || coop_choose_victims(caches->shortlist, count, value, 1) == 0)
        return false;
    size_t victim = caches->shortlist[0].key;

    coop_item_evicted(policy, item_of(caches, peer, victim), now);
    peer_set_remove(holders_of(caches, victim), peer);
    coop_item_admitted(policy, item_of(caches, peer, item), now);
    put(caches, peer, *place_of(caches, peer, victim), item, now);
    return true;
}

/* Each peer's likely victim is somewhere else in a large table. Asking for them all first lets the
 * waits for memory overlap. */
static void prefetch_victims(const struct caches *caches)
{
    for (size_t peer = 0; peer < caches->config.peers; peer++) {
        const struct cache *cache = &caches->peers[peer];
        size_t item = cache->items[tournament_place(&cache->floors, TOURNAMENT_ROOT)];

        __builtin_prefetch(item_of(caches, peer, item));
        __builtin_prefetch(place_of(caches, peer, item));
    }
}

size_t caches_offer(struct caches *caches, size_t item, double now)
{
    size_t taken = 0;

    if (caches->config.capacity == 0)
        return 0;
    report_backlog(caches, item);
    if (now > caches->floors_until)
        renew_floors(caches, now);
    prefetch_victims(caches);
    for (size_t peer = 0; peer < caches->config.peers; peer++)
        if (!peer_set_has(holders_of(caches, item), peer))
            taken += offer_to(caches, peer, item, now);
    return taken;
}
