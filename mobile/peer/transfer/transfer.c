/* This host's orders: choosing a holder, and getting blocks or a listing from it. */
#include "base/clock.h"
#include "mobile/peer/transfer/errand.h"

#include <math.h>

/* Relays queue what they cannot pass on at once, so less is asked for through them. */
enum { MOST_RELAYED_BLOCKS = 32 };

/* A holder is given up after this long with no word. */
static const double STALL_SECONDS = 2;

/* It is also given up if it is below this rate, and the origin is several times as fast. */
static const double SLOW_RATE = 1e6, SLOW_FACTOR = 4;

/* The better first. Of two hosts about to ask the origin, the one with the lower number does. */
enum tier { TIER_HAS, TIER_COMING, TIER_ASKING, TIER_NONE };

static uint64_t block_key(const struct errand *errand, uint64_t holder)
{
    const struct order *order = errand->order;

    return random_mix(random_mix(holder ^ order->key) + version_digest(&order->version) +
                      order->offset / BLOCK_BYTES);
}

bool transfer_shuns(const struct errand *errand, uint64_t holder)
{
    const struct ledger *shunned = &errand->swarm->asker.shunned;

    /* With no origin, even a slow holder is better than none. */
    return ledger_find(shunned, block_key(errand, holder)) ||
           (ledger_find(shunned, holder) && !errand_is_stranded(errand));
}

static enum tier tier_of(const struct errand *errand, const struct bid *bid, uint64_t bit)
{
    bool same = bid->stamp.counter && bid->stamp.author == version_digest(&errand->order->version);

    if (same && span_has(&bid->offer.have, bit))
        return TIER_HAS;
    if (!same && bid->stamp.counter)
        return TIER_NONE;
    if (span_has(&bid->offer.coming, bit))
        return TIER_COMING;
    return span_has(&bid->offer.asking, bit) &&
                   (bid->holder < errand->swarm->self || !errand->wish.contends)
               ? TIER_ASKING
               : TIER_NONE;
}

/* Lower is better: by tier, then by hops, and ties at random. */
static uint64_t score(const struct errand *errand, const struct bid *bid, enum tier tier)
{
    const struct swarm *swarm = errand->swarm;
    const struct host *host = topology_find(&swarm->topology, bid->holder);
    uint64_t distrust = ledger_find(&swarm->asker.shunned, bid->holder) != NULL;

    if (tier == TIER_ASKING)
        return (uint64_t)tier << 56 | bid->holder >> 8;
    return (uint64_t)tier << 56 | distrust << 48 | (uint64_t)(host ? host->hops : 1) << 32 |
           random_mix(errand->query ^ bid->holder) >> 32;
}

static const struct bid *choose(const struct errand *errand, uint64_t bit, enum tier worst)
{
    const struct bid *best = NULL;
    uint64_t least = UINT64_MAX;

    for (const struct bid *bid = errand->bids; bid < errand->bids + errand->bid_count; bid++) {
        enum tier tier = tier_of(errand, bid, bit);

        if (tier <= worst && score(errand, bid, tier) < least &&
            traffic_way_to(errand->swarm, bid->holder) && !transfer_shuns(errand, bid->holder)) {
            least = score(errand, bid, tier);
            best = bid;
        }
    }
    return best;
}

static void request(struct errand *errand, uint64_t holder, struct frame *get)
{
    struct asker *asker = &errand->swarm->asker;

    errand->phase = ERRAND_GETTING;
    errand->holder = holder;
    errand->next = get->wish.first;
    errand->end = get->wish.first + get->wish.count;
    errand->began_at = errand->heard_at = clock_seconds();
    get->ticket = errand->ticket = ++asker->last_ticket;
    get->path = errand->path;
    map_put(&asker->by_ticket, errand->ticket, errand);
    traffic_route(errand->swarm, holder, get);
}

bool transfer_blocks(struct errand *errand, bool stored_only, uint64_t *end)
{
    const struct wish *wish = &errand->wish;
    enum tier worst = stored_only ? TIER_HAS : TIER_ASKING;
    const struct bid *bid = choose(errand, 0, worst);
    uint64_t count = 1;

    if (!bid) {
        while (count < wish->count && !choose(errand, count, worst))
            count++;
        *end = wish->first + count;
        return false;
    }
    bool direct = map_get(neighbours_all(errand->swarm->neighbours), bid->holder);

    while (count < (direct ? wish->count : MIN(wish->count, MOST_RELAYED_BLOCKS)) &&
           tier_of(errand, bid, count) <= worst) {
        errand->following |= tier_of(errand, bid, count) != TIER_HAS;
        count++;
    }
    errand->following |= tier_of(errand, bid, 0) != TIER_HAS;
    request(errand, bid->holder,
            &(struct frame){FRAME_GET, .wish = {.first = wish->first, .count = count},
                            .digest = version_digest(&errand->order->version),
                            .query = wish->opening ? errand->query : 0});
    return true;
}

void transfer_listing(struct errand *errand, uint64_t holder)
{
    request(errand, holder, &(struct frame){FRAME_GET, .wish.listing = true});
}

uint64_t transfer_end(const struct swarm *swarm, const struct order *order)
{
    const struct errand *errand = map_get(&swarm->asker.by_order, (uintptr_t)order);

    return errand && errand->phase == ERRAND_GETTING ? errand->end : 0;
}

static void finish(struct errand *errand)
{
    map_remove(&errand->swarm->asker.by_ticket, errand->ticket);
    errand->phase = ERRAND_OVER;
}

void transfer_abandon(struct errand *errand)
{
    if (errand->phase != ERRAND_GETTING)
        return;
    traffic_route(errand->swarm, errand->holder,
                  &(struct frame){FRAME_CANCEL, .ticket = errand->ticket});
    finish(errand);
}

static void give_up(struct errand *errand, uint64_t shunned)
{
    ledger_touch(&errand->swarm->asker.shunned, shunned, clock_seconds());
    transfer_abandon(errand);
    order_restart(errand->order);
}

static void take_listing(struct errand *errand, const struct frame *frame)
{
    struct listing listing;
    double age = 0;

    if (frame->kind == FRAME_BLOCK && errand->listing.length + frame->length <= FRAME_MAX_LISTING) {
        buffer_append(&errand->listing, frame->bytes, frame->length);
    } else if (frame->ending == ENDING_COMPLETE &&
               frame_take_listing(errand->listing.bytes, errand->listing.length, &listing, &age)) {
        finish(errand);
        order_answer_listing(errand->order, &listing, age);
        listing_clear(&listing);
    } else {
        give_up(errand, block_key(errand, errand->holder));
    }
}

static void take_block(struct errand *errand, const struct frame *frame)
{
    struct swarm *swarm = errand->swarm;
    struct order *order = errand->order;

    if (frame->kind != FRAME_BLOCK ||
        frame->length != block_length((uint64_t)order->version.size, frame->block)) {
        give_up(errand, block_key(errand, errand->holder));
        return;
    }
    errand->bytes += frame->length;
    swarm->asker.received_bytes += frame->length;
    order_answer_block(order, (const char *)frame->bytes);
    /* The bytes were refused, and the order is back at this block. */
    if (order->due && !order->ended) {
        give_up(errand, block_key(errand, errand->holder));
    } else if (errand->next == errand->end) {
        if (!errand->following)
            market_note_transfer(swarm, errand->bytes, clock_seconds() - errand->began_at);
        finish(errand);
        order_restart(order);
    }
}

/* Requests to one holder queue behind each other, so a word about one is news of all. */
static void note_alive(struct swarm *swarm, uint64_t holder)
{
    double now = clock_seconds();

    list_for_each(link, &swarm->asker.errands) {
        struct errand *errand = container_of(link, struct errand, link);

        if (errand->phase == ERRAND_GETTING && errand->holder == holder)
            errand->heard_at = now;
    }
}

void transfer_hear(struct swarm *swarm, const struct frame *frame)
{
    struct errand *errand = map_get(&swarm->asker.by_ticket, frame->ticket);

    if (!errand || errand->holder != frame->host || errand->order->ended || errand->order->due)
        return;
    note_alive(swarm, frame->host);
    if (frame->kind == FRAME_WAIT)
        return;
    /* With no origin to turn to, a busy holder is asked again after a pause. */
    if (frame->kind == FRAME_END && frame->ending == ENDING_BUSY) {
        if (!errand_is_stranded(errand))
            give_up(errand, errand->holder);
        return;
    }
    /* A relay has dropped one, or the route has changed. */
    if (frame->kind == FRAME_BLOCK && frame->block != errand->next++)
        give_up(errand, errand->holder);
    else
        (errand->wish.listing ? take_listing : take_block)(errand, frame);
}

static bool is_too_slow(const struct errand *errand, double now)
{
    double seconds = now - errand->began_at;
    uint64_t bytes = BLOCK_BYTES;

    if (errand->following || errand->wish.listing || seconds < STALL_SECONDS ||
        errand_is_stranded(errand))
        return false;
    list_for_each(link, &errand->swarm->asker.errands) {
        const struct errand *other = container_of(link, struct errand, link);

        bytes += other->holder == errand->holder ? other->bytes : 0;
    }
    return (double)bytes < SLOW_RATE * seconds &&
           seconds > SLOW_FACTOR * source_origin_seconds(errand->swarm->engine, bytes, false);
}

void transfer_tick(struct swarm *swarm)
{
    double now = clock_seconds(), timeout = source_config(swarm->engine)->timeout;

    ledger_expire(&swarm->asker.shunned, now);
    list_for_each(link, &swarm->asker.errands) {
        struct errand *errand = container_of(link, struct errand, link);

        if (errand->phase != ERRAND_GETTING)
            continue;
        /* One that keeps answering queries but never delivers must not hold the order for ever. */
        if (now > errand->began_at + STALL_SECONDS && now > errand->order->progress_at + timeout)
            give_up(errand, block_key(errand, errand->holder));
        else if (!traffic_way_to(swarm, errand->holder) || now > errand->heard_at + STALL_SECONDS ||
                 is_too_slow(errand, now))
            give_up(errand, errand->holder);
    }
}
