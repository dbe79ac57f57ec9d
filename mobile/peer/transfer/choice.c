/* Which host, if any, a run of blocks is to come from.
 *
 * A lone reader takes the one that should deliver soonest. In a crowd that would be the same host
 * for all, so each takes its parent (crowds.h), or else one that serves no other. They form a
 * chain, in which each passes blocks on as they arrive. */
#include "base/block.h"
#include "mobile/peer/transfer/peer_fetch.h"

#include <math.h>

/* A peer may take this many times as long as the origin, whose time counts once for each host that
 * is reading the file. However good the origin is, a peer this good is good enough. */
static const double ORIGIN_FACTOR = 1.5, ENOUGH_RATE = 10e6, ENOUGH_ROUND_TRIP = 0.02;

/* Hosts are equals if their times differ by no more than this; in a crowd, by this factor. */
static const double EQUAL_SECONDS = 0.05, CROWD_FACTOR = 16;

/* A transfer shows its pace after this long. Later, it moves to a peer that is so many times
 * sooner. */
static const double TRIAL_SECONDS = 0.5, SLOW_SECONDS = 1.5, SOONER = 4;

enum { MOST_LANES = 7 };

/* A reader whose own connections to the origin are idle then reaches parts that nobody is fetching
 * yet. It also covers the queries, whose replies wait behind blocks. */
void choice_widen_readahead(struct peers *peers)
{
    struct client *client = peers->client;
    unsigned lanes = 0;

    list_for_each(link, &client->fetches) {
        const struct peer_fetch *fetch = container_of(link, struct peer_fetch, link);

        if (fetch->crowd.size > lanes + 1)
            lanes = MIN(fetch->crowd.size - 1, MOST_LANES);
    }
    peers->engine->fetcher->bandwidth.more_lanes += lanes - client->lanes;
    client->lanes = lanes;
}

double choice_origin_seconds(const struct peer_fetch *fetch, uint64_t bytes)
{
    const struct layers *engine = fetch->peers->engine;

    /* With a publisher in reach, the origin's copy is not the one that counts. */
    if (engine->core->config->metered || engine->core->freshness.strict ||
        answer_is_stranded(fetch->request))
        return INFINITY;
    return ORIGIN_FACTOR * fetch->crowd.size *
           fmax(health_seconds(upstream_best_server(engine->upstream, NULL), bytes, false),
                ENOUGH_ROUND_TRIP + (double)bytes / ENOUGH_RATE);
}

static double run_seconds(const struct peer_fetch *fetch, uint64_t holder, bool queued)
{
    return speeds_seconds(&fetch->peers->client->speeds, holder,
                          fetch->request->end - fetch->request->offset, queued, clock_seconds());
}

bool choice_passes_over(const struct peer_fetch *fetch, uint64_t holder)
{
    const struct upstream_request *request = fetch->request;

    return request->kind == UPSTREAM_FETCH &&
           speeds_allowance_is_spent(&fetch->peers->client->speeds, clock_seconds()) &&
           run_seconds(fetch, holder, false) >
               choice_origin_seconds(fetch, request->end - request->offset);
}

enum tier choice_tier(const struct peer_fetch *fetch, const struct bid *bid, uint64_t bit)
{
    bool same = bid->stamp.counter && bid->stamp.author == version_digest(&fetch->request->version);

    if (same && span_has(&bid->offer.have, bit))
        return TIER_HAS;
    if (!same && bid->stamp.counter)
        return TIER_NONE;
    if (span_has(&bid->offer.coming, bit))
        return TIER_COMING;
    return span_has(&bid->offer.asking, bit) &&
                   (bid->holder < fetch->peers->self || !fetch->wish.contends)
               ? TIER_ASKING
               : TIER_NONE;
}

static bool is_candidate(const struct peer_fetch *fetch, const struct bid *bid, uint64_t bit,
                         enum tier worst)
{
    /* A host offers all of a file that it has closed. Once it has owned up to lacking the first
     * block, it is believed about the others. */
    bool shunned = (choice_tier(fetch, bid, 0) == TIER_NONE ? transfer_shuns_host
                                                            : transfer_shuns)(fetch, bid->holder);

    return choice_tier(fetch, bid, bit) <= worst && routing_way_to(fetch->peers, bid->holder) &&
           !shunned && !choice_passes_over(fetch, bid->holder);
}

bool choice_is_unbeatable(const struct peer_fetch *fetch, const struct bid *bid)
{
    bool alone = fetch->crowd.size == 1;

    for (uint64_t bit = 0; bit < fetch->wish.count; bit++)
        if (choice_tier(fetch, bid, bit) > (alone ? TIER_HAS : TIER_ASKING))
            return false;
    return is_candidate(fetch, bid, 0, TIER_ASKING) &&
           (alone ? run_seconds(fetch, bid->holder, true) <= EQUAL_SECONDS
                  : bid->holder == fetch->crowd.parent);
}

/* Among equals, lower is better: by hops, the parent first, an idle host next, by tier, and then
 * the nearest before this one in the ring of the hosts' numbers. */
static uint64_t rank(const struct peer_fetch *fetch, const struct bid *bid, uint64_t bit)
{
    const struct peers *peers = fetch->peers;
    const struct host *host = topology_find(&peers->topology, bid->holder);
    uint64_t distrust = ledger_find(&peers->client->shunned, bid->holder) != NULL;
    bool stored = choice_tier(fetch, bid, bit) == TIER_HAS;
    /* Where a chain has to branch, it is not at its head, whose link holds up all of it. */
    uint64_t misplaced = fetch->crowd.size == 1 ? !stored : stored && bid->offer.busy;

    return distrust << 63 | (uint64_t)(host ? host->hops : 1) << 52 |
           (uint64_t)bid->offer.busy << 50 | (uint64_t)(bid->holder != fetch->crowd.parent) << 51 |
           misplaced << 48 | (peers->self - bid->holder) >> 16;
}

const struct bid *choice_make(const struct peer_fetch *fetch, uint64_t bit, enum tier worst)
{
    const struct bid *end = fetch->bids + fetch->bid_count, *best = NULL;
    bool alone = fetch->crowd.size == 1;
    double soonest = INFINITY;

    for (const struct bid *bid = fetch->bids; bid < end; bid++)
        if (is_candidate(fetch, bid, bit, worst))
            soonest = fmin(soonest, run_seconds(fetch, bid->holder, alone));
    double limit = (alone ? 1 : CROWD_FACTOR) * soonest + EQUAL_SECONDS;

    for (const struct bid *bid = fetch->bids; bid < end; bid++)
        if (is_candidate(fetch, bid, bit, worst) &&
            (bid->holder == fetch->crowd.parent ||
             run_seconds(fetch, bid->holder, alone) <= limit) &&
            (!best || rank(fetch, bid, bit) < rank(fetch, best, bit)))
            best = bid;
    return best;
}

/* Read-ahead often gets to a block a moment before the parent's does. To take it from another host
 * then would halve the rate of all who follow that one. */
bool choice_awaits_parent(const struct peer_fetch *fetch, const struct bid *chosen)
{
    uint64_t parent = fetch->crowd.parent;
    bool replied = false;

    if (!parent || fetch->wish.share || (chosen && !chosen->offer.busy) ||
        transfer_shuns(fetch, parent) || choice_passes_over(fetch, parent))
        return false;
    for (const struct bid *bid = fetch->bids; bid < fetch->bids + fetch->bid_count; bid++) {
        if (bid->holder == parent && choice_tier(fetch, bid, 0) != TIER_NONE)
            return false;
        replied |= bid->holder == parent;
    }
    /* A parent that does not reply in time has its link full, most likely of this host's blocks. */
    return fetch->crowd.parent_is_due || !replied;
}

bool choice_is_outpaced(const struct peer_fetch *fetch, double rate, double now)
{
    double elapsed = now - fetch->began_at, needed = (double)fetch->awaited / rate;
    const struct speeds *speeds = &fetch->peers->client->speeds;

    if (choice_passes_over(fetch, fetch->holder))
        return true;
    if (elapsed < TRIAL_SECONDS)
        return false;
    if (speeds_allowance_is_spent(speeds, now) &&
        needed > choice_origin_seconds(fetch, fetch->awaited))
        return true;
    for (const struct bid *bid = fetch->bids; bid < fetch->bids + fetch->bid_count; bid++)
        if (elapsed > SLOW_SECONDS && bid->holder != fetch->holder &&
            is_candidate(fetch, bid, fetch->next - fetch->wish.first, TIER_HAS) &&
            (fetch->crowd.size > 1 ? CROWD_FACTOR : SOONER) *
                        run_seconds(fetch, bid->holder, true) +
                    TRIAL_SECONDS <
                needed)
            return true;
    return false;
}
