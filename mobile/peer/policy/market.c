/* policy=coop on a real cache: counting queries, and valuing files by them.
 *
 * Its clock is the number of opens known of, here and at other hosts, so rates are shares of the
 * group's work and no constant depends on how busy the group is.
 *
 * A file that is read has to be stored. One that the paper would not admit stays as a guest, valued
 * as if it were absent, and so is the first to go. */
#include "base/memory.h"
#include "mobile/peer/state/state.h"
#include "policies/cooperative/replace.h"
#include "policies/cooperative/value.h"

#include <math.h>

enum { MOST_FILES = 65536, MOST_QUERIES = 4096, SAMPLE = 64, LEAST_WARM_UP = 100 };

/* A peer is tried first even where the origin is as quick, since it is the origin's bytes that are
 * to be saved. So a peer counts as at least this much quicker. */
static const double LEAST_GAIN = 100;

struct ware {
    struct ledger_entry entry;
    struct coop_item item;
    bool guest;
};

struct counted_query {
    struct ledger_entry entry;
    struct coop_query query;
    uint64_t key;
    bool found;
};

struct market {
    struct ledger wares, queries;
    double clock, own_opens;
    double peer_seconds, peer_bytes; /* of recent transfers */
};

void market_open(struct swarm *swarm)
{
    struct market *market = swarm->market = memory_new(struct market);

    ledger_init(&market->wares, (struct peer_limit){MOST_FILES, INFINITY}, sizeof(struct ware));
    ledger_init(&market->queries, (struct peer_limit){MOST_QUERIES, INFINITY},
                sizeof(struct counted_query));
}

void market_close(struct swarm *swarm)
{
    ledger_clear(&swarm->market->wares);
    ledger_clear(&swarm->market->queries);
    free(swarm->market);
}

static struct ware *touch(struct market *market, uint64_t key)
{
    bool known = ledger_find(&market->wares, key);
    struct ware *ware = ledger_touch(&market->wares, key, 0);

    /* Nobody has asked for it since the counting began. */
    if (!known)
        ware->item = coop_item_new(0);
    return ware;
}

/* Only a query that was first counted as failed is one of those that count. */
void market_count(struct swarm *swarm, uint64_t asker, uint64_t query, uint64_t key,
                  enum coop_outcome outcome)
{
    struct market *market = swarm->market;
    uint64_t name = random_mix(asker) + query;
    struct counted_query *counted = ledger_find(&market->queries, name);

    if (!counted && outcome == COOP_FAILED) {
        counted = ledger_add(&market->queries, name, 0);
        counted->key = key;
        market->clock += asker != swarm->self;
    }
    /* This host's own failures are in its access rate already. */
    if (counted && (asker != swarm->self || outcome != COOP_FAILED))
        coop_count(&touch(market, key)->item.counts, &counted->query, outcome);
}

/* In the paper a peer learns of a success from the reply passing through it. Where every peer is
 * every other's neighbour no reply does, all would count failures, and all would keep the same
 * popular files. So the asker tells them. */
void market_hear_found(struct swarm *swarm, uint64_t from, const struct frame *found)
{
    struct counted_query *counted =
        ledger_find(&swarm->market->queries, random_mix(found->host) + found->query);

    if (!counted || counted->found)
        return;
    counted->found = true;
    market_count(swarm, found->host, found->query, counted->key, COOP_SUCCEEDED);
    traffic_flood(swarm, from, found);
}

void market_note_unheld(struct swarm *swarm, uint64_t key)
{
    struct coop_counts *counts = &touch(swarm->market, key)->item.counts;

    *counts = (struct coop_counts){{coop_counted(counts, COOP_FAILED)}, counts->restarts};
}

void market_note_transfer(struct swarm *swarm, uint64_t bytes, double seconds)
{
    const double memory = 0.95;
    struct market *market = swarm->market;

    market->peer_bytes = memory * market->peer_bytes + (double)bytes;
    market->peer_seconds = memory * market->peer_seconds + seconds;
}

/* A copy is judged by its predecessors' failures until each file has had a few chances. */
static struct coop_config config_of(const struct market *market)
{
    double warm_up = fmax(4 * (double)market->wares.entries.count, LEAST_WARM_UP);

    return (struct coop_config){.warm_up = warm_up,
                                .alpha_memory = 0.5,
                                .shortest_span = warm_up,
                                .alpha_from_prior = true};
}

static struct coop_costs costs_of(struct swarm *swarm, uint64_t key, uint64_t size)
{
    const struct market *market = swarm->market;
    const struct habits *habits = source_habits(swarm->engine);
    const struct habit *habit = habits_find(habits, key);
    double wait = source_origin_seconds(swarm->engine, size, false), due = 0, period = 0;

    if (source_timetable(swarm->engine, key, &due, &period))
        wait = source_config(swarm->engine)->metered || !source_origin_is_usable(swarm->engine)
                   ? period / 2
                   : fmin(wait, period / 2);
    return (struct coop_costs){
        .access_rate = habit ? habit->count / fmax(habits->count, 1) * (market->own_opens + 1) /
                                   (market->clock + 1)
                             : 0,
        .wait = wait,
        .download =
            fmin(market->peer_bytes > 0 ? (double)size * market->peer_seconds / market->peer_bytes
                                        : INFINITY,
                 wait / LEAST_GAIN),
    };
}

static double value_of(struct swarm *swarm, uint64_t key, uint64_t size, bool absent)
{
    const struct market *market = swarm->market;
    const struct ware *ware = ledger_find(&market->wares, key);
    struct coop_item item = ware ? ware->item : coop_item_new(0);
    struct coop_config config = config_of(market);
    struct coop_costs costs = costs_of(swarm, key, size);

    return (absent || (ware && ware->guest) ? coop_absent_value : coop_cached_value)(
        &config, &item, &costs, market->clock);
}

/* Files that could be evicted now: a run of them from a random place. */
static size_t sample(struct swarm *swarm, uint64_t except, bool with_guests,
                     struct coop_candidate *candidates)
{
    const struct holdings *holdings = &swarm->holdings;
    size_t count = 0, start = (size_t)random_below(&swarm->random, holdings->stored_count + 1);

    for (size_t i = 0; i < MIN(holdings->stored_count, (size_t)16 * SAMPLE) && count < SAMPLE;
         i++) {
        const struct holding *holding = holdings->stored[(start + i) % holdings->stored_count];
        const struct object *object = source_object(swarm->engine, holding->key);
        const struct ware *ware = ledger_find(&swarm->market->wares, holding->key);

        if (!object || object->content || object->kept || object->summary.pinned ||
            object->stream || !object->summary.cached || holding->key == except ||
            (!with_guests && ware && ware->guest))
            continue;
        candidates[count++] = (struct coop_candidate){
            holding->key, source_charge(swarm->engine, object->summary.cached),
            value_of(swarm, holding->key, object->summary.size, false)};
    }
    return count;
}

static void set_guest(struct market *market, uint64_t key, bool guest)
{
    struct ware *ware = touch(market, key);
    struct coop_config config = config_of(market);

    if (ware->guest != guest)
        (guest ? coop_item_evicted : coop_item_admitted)(&config, &ware->item, market->clock);
    ware->guest = guest;
}

/* A guest has been closed, and is admitted if it is worth more than what it would displace. */
static void weigh_guest(struct swarm *swarm, const struct object *object)
{
    struct coop_candidate candidates[SAMPLE];
    const struct object_summary *summary = &object->summary;
    const struct coop_counts *counts = &touch(swarm->market, summary->key)->item.counts;
    uint64_t bytes = source_charge(swarm->engine, summary->size);
    bool near = coop_counted(counts, COOP_SUCCEEDED) || coop_counted(counts, COOP_CONNECTED);

    /* Free room and the guests' room are for what is nowhere near. */
    if (source_free_room(swarm->engine) >= bytes
            ? !near
            : coop_choose_victims(candidates, sample(swarm, summary->key, !near, candidates),
                                  value_of(swarm, summary->key, summary->size, true), bytes) > 0)
        set_guest(swarm->market, summary->key, false);
}

void market_notice(struct swarm *swarm, const struct event *event)
{
    struct market *market = swarm->market;
    const struct ware *ware = ledger_find(&market->wares, event->key);

    if (event->kind == EVENT_OPENED) {
        market->clock++;
        market->own_opens++;
    } else if (event->kind == EVENT_BOUND &&
               (source_is_read(event->object) || !version_is_cast(event->version))) {
        touch(market, event->key)->guest = true;
    } else if (event->kind == EVENT_DROPPED && ware && !source_object(swarm->engine, event->key)) {
        set_guest(market, event->key, true);
    } else if (event->kind == EVENT_RELEASED && ware && ware->guest &&
               source_config(swarm->engine)->cooperative) {
        weigh_guest(swarm, event->object);
    }
}

bool market_victim(void *source, bool streams, uint64_t *key)
{
    struct swarm *swarm = source;
    struct coop_candidate candidates[SAMPLE];

    if (streams || !source_config(swarm->engine)->cooperative ||
        !coop_choose_victims(candidates, sample(swarm, 0, true, candidates), INFINITY, 1))
        return false;
    *key = candidates[0].key;
    return true;
}

enum opinion market_admit(void *source, uint64_t key, uint64_t size, uint64_t bytes)
{
    struct swarm *swarm = source;
    struct coop_candidate candidates[SAMPLE];
    uint64_t needed = excess(bytes, source_free_room(swarm->engine));
    size_t victims = needed ? coop_choose_victims(candidates, sample(swarm, key, true, candidates),
                                                  value_of(swarm, key, size, true), needed)
                            : 0;

    if (needed && !victims)
        return OPINION_NO;
    for (size_t i = 0; i < victims; i++)
        source_evict(swarm->engine, candidates[i].key);
    touch(swarm->market, key)->guest = true;
    set_guest(swarm->market, key, false);
    return OPINION_YES;
}
