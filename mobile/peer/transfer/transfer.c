/* This host's requests: choosing a holder, and getting blocks or a listing from it. */
#include "base/block.h"
#include "mobile/peer/transfer/peer_fetch.h"

#include <math.h>

/* Relays queue what they cannot pass on at once, so less is asked for through them. */
enum { MOST_RELAYED_BLOCKS = 32 };

/* A holder is given up after this long with no word. */
static const double STALL_SECONDS = 2;

/* It is also given up if it is below this rate, and the origin is several times as fast. */
static const double SLOW_RATE = 1e6, SLOW_FACTOR = 4;

/* The better first. Of two hosts about to ask the origin, the one with the lower number does. */
enum tier { TIER_HAS, TIER_COMING, TIER_ASKING, TIER_NONE };

static uint64_t block_key(const struct peer_fetch *fetch, uint64_t holder)
{
    const struct upstream_request *request = fetch->request;

    return random_mix(random_mix(holder ^ request->key) + version_digest(&request->version) +
                      request->offset / BLOCK_BYTES);
}

bool transfer_shuns(const struct peer_fetch *fetch, uint64_t holder)
{
    const struct ledger *shunned = &fetch->peers->client->shunned;

    /* With no origin, even a slow holder is better than none. */
    return ledger_find(shunned, block_key(fetch, holder)) ||
           (ledger_find(shunned, holder) && !answer_is_stranded(fetch->request));
}

static enum tier tier_of(const struct peer_fetch *fetch, const struct bid *bid, uint64_t bit)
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

/* Lower is better: by tier, then by hops, and ties at random. */
static uint64_t score(const struct peer_fetch *fetch, const struct bid *bid, enum tier tier)
{
    const struct peers *peers = fetch->peers;
    const struct host *host = topology_find(&peers->topology, bid->holder);
    uint64_t distrust = ledger_find(&peers->client->shunned, bid->holder) != NULL;

    if (tier == TIER_ASKING)
        return (uint64_t)tier << 56 | bid->holder >> 8;
    return (uint64_t)tier << 56 | distrust << 48 | (uint64_t)(host ? host->hops : 1) << 32 |
           random_mix(fetch->query ^ bid->holder) >> 32;
}

static const struct bid *choose(const struct peer_fetch *fetch, uint64_t bit, enum tier worst)
{
    const struct bid *best = NULL;
    uint64_t least = UINT64_MAX;

    for (const struct bid *bid = fetch->bids; bid < fetch->bids + fetch->bid_count; bid++) {
        enum tier tier = tier_of(fetch, bid, bit);

        if (tier <= worst && score(fetch, bid, tier) < least &&
            routing_way_to(fetch->peers, bid->holder) && !transfer_shuns(fetch, bid->holder)) {
            least = score(fetch, bid, tier);
            best = bid;
        }
    }
    return best;
}

static void send_get(struct peer_fetch *fetch, uint64_t holder, struct frame *get)
{
    struct client *client = fetch->peers->client;

    fetch->phase = PEER_FETCH_GETTING;
    fetch->holder = holder;
    fetch->next = get->wish.first;
    fetch->end = get->wish.first + get->wish.count;
    fetch->began_at = fetch->heard_at = clock_seconds();
    get->ticket = fetch->ticket = ++client->last_ticket;
    get->path = fetch->path;
    map_put(&client->by_ticket, fetch->ticket, fetch);
    routing_route(fetch->peers, holder, get);
}

bool transfer_blocks(struct peer_fetch *fetch, bool stored_only, uint64_t *end)
{
    const struct wish *wish = &fetch->wish;
    enum tier worst = stored_only ? TIER_HAS : TIER_ASKING;
    const struct bid *bid = choose(fetch, 0, worst);
    uint64_t count = 1;

    if (!bid) {
        while (count < wish->count && !choose(fetch, count, worst))
            count++;
        *end = wish->first + count;
        return false;
    }
    bool direct = map_get(neighbours_all(fetch->peers->neighbours), bid->holder);

    while (count < (direct ? wish->count : MIN(wish->count, MOST_RELAYED_BLOCKS)) &&
           tier_of(fetch, bid, count) <= worst) {
        fetch->following |= tier_of(fetch, bid, count) != TIER_HAS;
        count++;
    }
    fetch->following |= tier_of(fetch, bid, 0) != TIER_HAS;
    send_get(fetch, bid->holder,
             &(struct frame){FRAME_GET, .wish = {.first = wish->first, .count = count},
                             .digest = version_digest(&fetch->request->version),
                             .query = wish->opening ? fetch->query : 0});
    return true;
}

void transfer_listing(struct peer_fetch *fetch, uint64_t holder)
{
    send_get(fetch, holder, &(struct frame){FRAME_GET, .wish.listing = true});
}

uint64_t transfer_end(const struct peers *peers, const struct upstream_request *request)
{
    const struct peer_fetch *fetch = map_get(&peers->client->by_request, (uintptr_t)request);

    return fetch && fetch->phase == PEER_FETCH_GETTING ? fetch->end : 0;
}

static void finish(struct peer_fetch *fetch)
{
    map_remove(&fetch->peers->client->by_ticket, fetch->ticket);
    fetch->phase = PEER_FETCH_OVER;
}

void transfer_abandon(struct peer_fetch *fetch)
{
    if (fetch->phase != PEER_FETCH_GETTING)
        return;
    routing_route(fetch->peers, fetch->holder,
                  &(struct frame){FRAME_CANCEL, .ticket = fetch->ticket});
    finish(fetch);
}

static void give_up(struct peer_fetch *fetch, uint64_t shunned)
{
    ledger_touch(&fetch->peers->client->shunned, shunned, clock_seconds());
    transfer_abandon(fetch);
    upstream_restart(fetch->request);
}

static void take_listing(struct peer_fetch *fetch, const struct frame *frame)
{
    struct listing listing;
    double age = 0;

    if (frame->kind == FRAME_BLOCK && fetch->listing.length + frame->length <= FRAME_MAX_LISTING) {
        buffer_append(&fetch->listing, frame->bytes, frame->length);
    } else if (frame->ending == ENDING_COMPLETE &&
               frame_take_listing(fetch->listing.bytes, fetch->listing.length, &listing, &age)) {
        finish(fetch);
        answer_listing(fetch->request, &listing, age);
        listing_clear(&listing);
    } else {
        give_up(fetch, block_key(fetch, fetch->holder));
    }
}

static void take_block(struct peer_fetch *fetch, const struct frame *frame)
{
    struct peers *peers = fetch->peers;
    struct upstream_request *request = fetch->request;

    if (frame->kind != FRAME_BLOCK ||
        frame->length != block_length((uint64_t)request->version.size, frame->block)) {
        give_up(fetch, block_key(fetch, fetch->holder));
        return;
    }
    fetch->bytes += frame->length;
    peers->client->received_bytes += frame->length;
    answer_block(request, (const char *)frame->bytes);
    /* The bytes were refused, and the request is back at this block. */
    if (request->phase == UPSTREAM_QUEUED) {
        give_up(fetch, block_key(fetch, fetch->holder));
    } else if (fetch->next == fetch->end) {
        if (!fetch->following)
            demand_note_transfer(peers, fetch->bytes, clock_seconds() - fetch->began_at);
        finish(fetch);
        upstream_restart(request);
    }
}

/* Requests to one holder queue behind each other, so a word about one is news of all. */
static void note_alive(struct peers *peers, uint64_t holder)
{
    double now = clock_seconds();

    list_for_each(link, &peers->client->fetches) {
        struct peer_fetch *fetch = container_of(link, struct peer_fetch, link);

        if (fetch->phase == PEER_FETCH_GETTING && fetch->holder == holder)
            fetch->heard_at = now;
    }
}

void transfer_hear(struct peers *peers, const struct frame *frame)
{
    struct peer_fetch *fetch = map_get(&peers->client->by_ticket, frame->ticket);

    if (!fetch || fetch->holder != frame->host || !upstream_is_held(fetch->request))
        return;
    note_alive(peers, frame->host);
    if (frame->kind == FRAME_WAIT)
        return;
    /* With no origin to turn to, a busy holder is asked again after a pause. */
    if (frame->kind == FRAME_END && frame->ending == ENDING_BUSY) {
        if (!answer_is_stranded(fetch->request))
            give_up(fetch, fetch->holder);
        return;
    }
    /* A relay has dropped one, or the route has changed. */
    if (frame->kind == FRAME_BLOCK && frame->block != fetch->next++)
        give_up(fetch, fetch->holder);
    else
        (fetch->wish.listing ? take_listing : take_block)(fetch, frame);
}

static bool is_too_slow(const struct peer_fetch *fetch, double now)
{
    double seconds = now - fetch->began_at;
    uint64_t bytes = BLOCK_BYTES;

    if (fetch->following || fetch->wish.listing || seconds < STALL_SECONDS ||
        answer_is_stranded(fetch->request))
        return false;
    list_for_each(link, &fetch->peers->client->fetches) {
        const struct peer_fetch *other = container_of(link, struct peer_fetch, link);

        bytes += other->holder == fetch->holder ? other->bytes : 0;
    }
    return (double)bytes < SLOW_RATE * seconds &&
           seconds > SLOW_FACTOR *
                         health_seconds(upstream_best_server(fetch->peers->engine->upstream, NULL),
                                        bytes, false);
}

void transfer_tick(struct peers *peers)
{
    double now = clock_seconds(), timeout = peers->engine->core->config->timeout;

    ledger_expire(&peers->client->shunned, now);
    list_for_each(link, &peers->client->fetches) {
        struct peer_fetch *fetch = container_of(link, struct peer_fetch, link);

        if (fetch->phase != PEER_FETCH_GETTING)
            continue;
        /* One that keeps answering queries but never delivers must not hold the request for ever.
         */
        if (now > fetch->began_at + STALL_SECONDS && now > fetch->request->progress_at + timeout)
            give_up(fetch, block_key(fetch, fetch->holder));
        else if (!routing_way_to(peers, fetch->holder) || now > fetch->heard_at + STALL_SECONDS ||
                 is_too_slow(fetch, now))
            give_up(fetch, fetch->holder);
    }
}
