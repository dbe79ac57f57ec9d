/* This host's requests: getting blocks or a listing from a holder. */
#include "base/block.h"
#include "mobile/peer/transfer/peer_fetch.h"

#include <math.h>

/* Relays queue what they cannot pass on at once, so less is asked for through them. */
enum { MOST_RELAYED_BLOCKS = 32 };

/* A holder is given up after this long with no word. */
static const double STALL_SECONDS = 2;

/* A parent is waited for this long, and asked again this often. */
static const double PUT_OFF_SECONDS = 1.5, AGAIN_SECONDS = 0.3;

static uint64_t block_key(const struct peer_fetch *fetch, uint64_t holder)
{
    const struct upstream_request *request = fetch->request;

    return random_mix(random_mix(holder ^ request->key) + version_digest(&request->version) +
                      request->offset / BLOCK_BYTES);
}

/* With no origin, even a slow holder is better than none. */
bool transfer_shuns_host(const struct peer_fetch *fetch, uint64_t holder)
{
    return ledger_find(&fetch->peers->client->shunned, holder) &&
           !answer_is_stranded(fetch->request);
}

bool transfer_shuns(const struct peer_fetch *fetch, uint64_t holder)
{
    return ledger_find(&fetch->peers->client->shunned, block_key(fetch, holder)) ||
           transfer_shuns_host(fetch, holder);
}

/* In the ledger of the shunned, this marks a request that a holder has let down. */
static uint64_t request_key(const struct peer_fetch *fetch)
{
    return random_mix(fetch->request->key) + fetch->request->end;
}

/* A request that has lost its source has been offered as coming. If it has followers, what others
 * are getting may be what they expect from this host. */
static bool may_loop(const struct peer_fetch *fetch)
{
    return (fetch->request->try.end > fetch->request->offset ||
            ledger_find(&fetch->peers->client->shunned, request_key(fetch))) &&
           server_is_followed(fetch->peers, fetch->request->key, &fetch->wish);
}

static void begin_measuring(struct peer_fetch *fetch)
{
    struct speeds *speeds = &fetch->peers->client->speeds;

    fetch->awaited = MIN(fetch->end * BLOCK_BYTES, fetch->request->end) - fetch->request->offset;
    fetch->received_before = speeds_received(speeds, fetch->holder);
    speeds_expect(speeds, fetch->holder, fetch->awaited, fetch->began_at);
}

static void send_get(struct peer_fetch *fetch, uint64_t holder, struct frame *get)
{
    struct client *client = fetch->peers->client;

    fetch->phase = PEER_FETCH_GETTING;
    fetch->holder = holder;
    fetch->next = get->wish.first;
    fetch->end = get->wish.first + get->wish.count;
    client->moved_at = fetch->began_at = fetch->heard_at = clock_seconds();
    get->ticket = fetch->ticket = ++client->last_ticket;
    get->path = fetch->path;
    map_put(&client->by_ticket, fetch->ticket, fetch);
    routing_route(fetch->peers, holder, get);
}

/* Returns false if the request has waited long enough. */
static bool put_off(struct peer_fetch *fetch)
{
    double now = clock_seconds();

    if (now > fetch->request->progress_at + PUT_OFF_SECONDS) {
        crowds_note_laggard(&fetch->peers->client->crowds, fetch->crowd.parent, now);
        return false;
    }
    fetch->phase = PEER_FETCH_PUT_OFF;
    fetch->again_at = now + AGAIN_SECONDS;
    return true;
}

bool transfer_blocks(struct peer_fetch *fetch, bool stored_only, uint64_t *end)
{
    const struct wish *wish = &fetch->wish;
    enum tier worst = stored_only || may_loop(fetch) ? TIER_HAS : TIER_ASKING;
    uint64_t count = 1;

    fetch->crowd = crowds_find(&fetch->peers->client->crowds, &fetch->peers->topology,
                               fetch->request->key, wish->first);
    const struct bid *bid = choice_make(fetch, 0, worst);

    if (bid && wish->share && shares_drop(fetch))
        return true;
    if (worst == TIER_ASKING && choice_awaits_parent(fetch, bid) && put_off(fetch))
        return true;
    if (!bid) {
        while (count < wish->count && !choice_make(fetch, count, worst))
            count++;
        *end = wish->first + count;
        return false;
    }
    bool direct = map_get(neighbours_all(fetch->peers->neighbours), bid->holder);

    fetch->tier = choice_tier(fetch, bid, 0);
    for (; count < (direct ? wish->count : MIN(wish->count, MOST_RELAYED_BLOCKS)) &&
           choice_tier(fetch, bid, count) <= worst;
         count++)
        fetch->tier = MAX(fetch->tier, choice_tier(fetch, bid, count));
    send_get(fetch, bid->holder,
             &(struct frame){FRAME_GET, .wish = {.first = wish->first, .count = count},
                             .digest = version_digest(&fetch->request->version),
                             .query = wish->opening ? fetch->query : 0});
    if (fetch->tier == TIER_HAS)
        begin_measuring(fetch);
    return true;
}

void transfer_listing(struct peer_fetch *fetch, uint64_t holder)
{
    send_get(fetch, holder, &(struct frame){FRAME_GET, .wish.listing = true});
}

bool transfer_is_under_way(const struct peers *peers, const struct upstream_request *request)
{
    const struct peer_fetch *fetch = map_get(&peers->client->by_request, (uintptr_t)request);

    return fetch && fetch->phase == PEER_FETCH_GETTING;
}

uint64_t transfer_assured_end(const struct peers *peers, const struct upstream_request *request)
{
    const struct peer_fetch *fetch = map_get(&peers->client->by_request, (uintptr_t)request);

    return fetch && fetch->phase == PEER_FETCH_GETTING && fetch->tier <= TIER_COMING ? fetch->end
                                                                                     : 0;
}

static void finish(struct peer_fetch *fetch)
{
    speeds_settle(&fetch->peers->client->speeds, fetch->holder, fetch->awaited, clock_seconds());
    fetch->awaited = 0;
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
    ledger_touch(&fetch->peers->client->shunned, request_key(fetch), clock_seconds());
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

/* The origin's round trip is earned once, with the first block. */
static void measure_block(struct peer_fetch *fetch, size_t length)
{
    double earn = choice_origin_seconds(fetch, fetch->bytes + length);

    if (fetch->bytes && earn < INFINITY)
        earn -= choice_origin_seconds(fetch, fetch->bytes);
    speeds_note_bytes(&fetch->peers->client->speeds, fetch->holder, length, earn, clock_seconds());
    fetch->awaited -= length;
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
    if (fetch->awaited)
        measure_block(fetch, frame->length);
    fetch->bytes += frame->length;
    peers->client->received_bytes += frame->length;
    peers->client->moved_at = clock_seconds();
    answer_block(request, (const char *)frame->bytes);
    /* The bytes were refused, and the request is back at this block. */
    if (request->phase == UPSTREAM_QUEUED) {
        give_up(fetch, block_key(fetch, fetch->holder));
    } else if (fetch->next == fetch->end) {
        if (fetch->tier == TIER_HAS)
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

/* Requests to one holder share its link, and a block may be nearly here. */
static void watch_pace(struct peer_fetch *fetch, double now)
{
    struct speeds *speeds = &fetch->peers->client->speeds;
    uint64_t bytes = excess(speeds_received(speeds, fetch->holder), fetch->received_before);
    double rate = (double)(bytes + BLOCK_BYTES) / (now - fetch->began_at);

    if (!choice_is_outpaced(fetch, rate, now))
        return;
    speeds_note_slow(speeds, fetch->holder, rate, now);
    crowds_note_laggard(&fetch->peers->client->crowds, fetch->holder, now);
    give_up(fetch, request_key(fetch));
}

void transfer_tick(struct peers *peers)
{
    double now = clock_seconds(), timeout = peers->engine->core->config->timeout;

    ledger_expire(&peers->client->shunned, now);
    crowds_expire(&peers->client->crowds, now);
    choice_widen_readahead(peers);
    shares_take_next(peers);
    list_for_each(link, &peers->client->fetches) {
        struct peer_fetch *fetch = container_of(link, struct peer_fetch, link);

        if (fetch->phase != PEER_FETCH_GETTING)
            continue;
        /* One that keeps answering queries but never delivers must not hold the request for ever.
         */
        if (now > fetch->began_at + STALL_SECONDS && now > fetch->request->progress_at + timeout)
            give_up(fetch, block_key(fetch, fetch->holder));
        else if (!routing_way_to(peers, fetch->holder) || now > fetch->heard_at + STALL_SECONDS)
            give_up(fetch, fetch->holder);
        else if (fetch->awaited && upstream_is_held(fetch->request))
            watch_pace(fetch, now);
    }
}
