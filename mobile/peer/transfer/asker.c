/* This host's orders: asking the peers, and choosing the version. */
#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "mobile/peer/transfer/errand.h"

#include <errno.h>
#include <math.h>
#include <string.h>

enum { MOST_SHUNNED = 1024 };

/* How long orders wait at the start for neighbours to be found: with the origin, and without. Once
 * one is, the others get a moment more. */
static const double GRACE_SECONDS = 0.4, STRANDED_GRACE_SECONDS = 1.4, MOMENT_SECONDS = 0.05;

static const double SHUN_SECONDS = 10;

/* The least age of what a replica says, so that it never passes for a confirmation. */
static const double TENTATIVE_AGE = 3;

void asker_open(struct swarm *swarm)
{
    list_init(&swarm->asker.errands);
    ledger_init(&swarm->asker.shunned, (struct peer_limit){MOST_SHUNNED, SHUN_SECONDS},
                sizeof(struct ledger_entry));
}

void asker_close(struct swarm *swarm)
{
    map_clear(&swarm->asker.by_order);
    map_clear(&swarm->asker.by_query);
    map_clear(&swarm->asker.by_ticket);
    ledger_clear(&swarm->asker.shunned);
}

static unsigned reach(const struct swarm *swarm)
{
    return (unsigned)swarm->config->peer_ttl;
}

bool errand_is_stranded(const struct errand *errand)
{
    return errand->order->origin_failed || !source_origin_is_usable(errand->swarm->engine);
}

void errand_pass(struct errand *errand)
{
    errand->phase = ERRAND_OVER;
    order_pass(errand->order);
}

static bool is_starting(const struct errand *errand)
{
    const struct swarm *swarm = errand->swarm;
    double until =
        swarm->started_at + (errand_is_stranded(errand) ? STRANDED_GRACE_SECONDS : GRACE_SECONDS);

    return clock_seconds() <
           (swarm->met_at > 0 ? fmin(until, swarm->met_at + MOMENT_SECONDS) : until);
}

/* While the origin answers, it alone says what there is, unless a peer publishes. */
static bool is_worth_asking(const struct errand *errand)
{
    const struct order *order = errand->order;

    if (!errand->expected || strlen(errand->path) > MANIFEST_MAX_PATH)
        return false;
    if (order->kind == ORDER_FETCH)
        return !order->linear && (!order->bound || order->version.trusted);
    return topology_publisher(&errand->swarm->topology, reach(errand->swarm)) ||
           errand_is_stranded(errand);
}

/* Returns false if it has to wait. */
static bool ask(struct errand *errand)
{
    struct swarm *swarm = errand->swarm;
    const struct order *order = errand->order;

    if (is_starting(errand))
        return false;
    errand->expected = topology_count_within(&swarm->topology, reach(swarm));
    if (!is_worth_asking(errand)) {
        errand_pass(errand);
        return true;
    }
    uint64_t first = order->offset / BLOCK_BYTES;
    bool fetch = order->kind == ORDER_FETCH;

    errand->wish =
        (struct wish){order->kind == ORDER_LIST, fetch && !order->bound && !order->origin_failed,
                      fetch && swarm->shares && !errand_is_stranded(errand), first,
                      MIN(block_count(order->end) - first, FRAME_SPAN)};
    swarm->carrying =
        &(struct frame){.wish = errand->wish, .path = errand->wish.listing ? errand->path : ""};
    int result = peer_canvass(swarm->peer, order->key, swarm_now(), &errand->query);

    swarm->carrying = NULL;
    if (result < 0)
        return false;
    errand->phase = ERRAND_ASKING;
    swarm->asker.queries++;
    map_put(&swarm->asker.by_query, errand->query, errand);
    return true;
}

void asker_take(void *source, struct order *order, enum order_round round)
{
    struct swarm *swarm = source;

    if (round != ORDER_FIRST) {
        order_pass(order);
    } else if (swarm->publisher) {
        publisher_take(swarm, order);
    } else {
        struct errand *errand = memory_new(struct errand);

        *errand = (struct errand){
            .swarm = swarm, .order = order, .path = source_path(swarm->engine, order->url)};
        list_append(&swarm->asker.errands, &errand->link);
        map_put(&swarm->asker.by_order, (uintptr_t)order, errand);
        ask(errand);
    }
}

void asker_release(void *source, struct order *order)
{
    struct swarm *swarm = source;
    struct errand *errand = map_get(&swarm->asker.by_order, (uintptr_t)order);

    if (!errand)
        return;
    map_remove(&swarm->asker.by_order, (uintptr_t)order);
    if (errand->phase == ERRAND_ASKING)
        peer_conclude(swarm->peer, errand->query);
    if (errand->check)
        request_cancel(errand->check);
    transfer_abandon(errand);
    list_remove(&errand->link);
    buffer_clear(&errand->listing);
    free(errand->bids);
    free(errand->path);
    free(errand);
}

static void add_bid(struct errand *errand, const struct bid *bid)
{
    if (errand->bid_count == (size_t)2 * TOPOLOGY_MAX_HOSTS)
        return;
    errand->bids =
        memory_grow(errand->bids, &errand->bid_capacity, errand->bid_count + 1, sizeof(*bid));
    errand->bids[errand->bid_count++] = *bid;
}

/* The asker may have answered our own query before it wanted these blocks. It now learns that we
 * want them too, and if it outranks us will fetch them, so we must know that as well. */
void asker_hear_query(struct swarm *swarm, const struct frame *query)
{
    const struct wish *wish = &query->wish;

    list_for_each(link, &swarm->asker.errands) {
        struct errand *errand = container_of(link, struct errand, link);
        struct bid bid = {.holder = query->message.search.asker};

        if (!wish->contends || errand->order->key != query->message.search.item ||
            (errand->phase != ERRAND_ASKING && errand->phase != ERRAND_ANSWERED))
            continue;
        for (uint64_t block = MAX(wish->first, errand->wish.first);
             block < wish->first + wish->count; block++)
            span_set(&bid.offer.asking, block - errand->wish.first);
        add_bid(errand, &bid);
    }
}

/* No other reply could do better than this one. */
static bool is_decisive(const struct errand *errand, const struct frame *reply)
{
    const struct order *order = errand->order;
    bool whole = true;

    if (order->kind != ORDER_FETCH)
        return reply->offer.published && !transfer_shuns(errand, reply->message.search.holder);
    for (uint64_t i = 0; i < errand->wish.count; i++)
        whole &= span_has(&reply->offer.have, i);
    return whole && order->bound && reply->message.hops == 1 &&
           reply->message.search.version.author == version_digest(&order->version) &&
           !transfer_shuns(errand, reply->message.search.holder);
}

void asker_hear_reply(struct swarm *swarm, const struct frame *reply)
{
    const struct peer_search *search = &reply->message.search;
    struct errand *errand = map_get(&swarm->asker.by_query, search->id);
    bool described =
        !reply->offer.gone && search->version.counter && !(errand && errand->wish.listing);

    if (!errand || (described && search->version.author != version_digest(&reply->offer.version)))
        return;
    add_bid(errand, &(struct bid){search->holder, search->version, reply->offer});
    if (++errand->replies >= errand->expected || is_decisive(errand, reply))
        peer_conclude(swarm->peer, search->id);
}

void asker_answered(void *context, const struct peer_answer *answer)
{
    struct swarm *swarm = context;
    struct errand *errand = map_get(&swarm->asker.by_query, answer->tag);

    if (!errand)
        return;
    map_remove(&swarm->asker.by_query, answer->tag);
    errand->phase = ERRAND_ANSWERED;
    swarm_soon(swarm);
}

static const struct bid *find_published(const struct errand *errand)
{
    for (const struct bid *bid = errand->bids; bid < errand->bids + errand->bid_count; bid++)
        if (bid->offer.published)
            return bid;
    return NULL;
}

static void fail(struct errand *errand, int result, const char *reason)
{
    errand->phase = ERRAND_OVER;
    order_fail(errand->order, result, reason);
}

static void choose_listing(struct errand *errand)
{
    /* Ages are taken at different moments, so a listing must be clearly younger to be another. */
    double youngest = errand->order->cached_age - 1;
    const struct bid *best = find_published(errand);

    if (best && best->offer.gone) {
        fail(errand, -ENOENT, "the publishing peer has no such folder");
        return;
    }
    if (best && transfer_shuns(errand, best->holder))
        best = NULL;
    for (const struct bid *bid = errand->bids;
         bid < errand->bids + errand->bid_count && errand_is_stranded(errand) &&
         !(best && best->offer.published);
         bid++) {
        if (bid->offer.stored && bid->offer.age < youngest &&
            !transfer_shuns(errand, bid->holder)) {
            youngest = bid->offer.age;
            best = bid;
        }
    }
    if (best)
        transfer_listing(errand, best->holder);
    else
        errand_pass(errand);
}

/* The newest replica, unless this host has one as new, or knows that it has been replaced. */
static const struct bid *find_newest(const struct errand *errand)
{
    const struct order *order = errand->order;
    const struct holding *own = holdings_find(errand->swarm, order->key);
    struct peer_version known = peer_newest(errand->swarm->peer, order->key, swarm_now()).version;
    const struct bid *best = NULL;

    if (own && peer_version_is_newer(own->stamp, known))
        known = own->stamp;
    for (const struct bid *bid = errand->bids; bid < errand->bids + errand->bid_count; bid++) {
        if (!bid->offer.stored || !bid->stamp.counter ||
            (bid->stamp.author != known.author && peer_version_is_newer(known, bid->stamp)))
            continue;
        if (!best || peer_version_is_newer(bid->stamp, best->stamp) ||
            (peer_version_equals(bid->stamp, best->stamp) && bid->offer.age < best->offer.age))
            best = bid;
    }
    return best;
}

static void fetch_blocks(struct errand *errand)
{
    struct order *order = errand->order;
    uint64_t end = 0;

    errand->phase = ERRAND_OVER;
    if (!order->ended && !order->due && !transfer_blocks(errand, false, &end))
        order_pass_until(order, end * BLOCK_BYTES);
}

static void adopt(struct errand *errand, const struct bid *bid)
{
    struct holding *holding =
        holdings_set(errand->swarm, errand->order->key, &bid->offer.version, bid->stamp);
    /* Only the publisher's word makes it current now. */
    double age = bid->offer.published ? 0 : fmax(bid->offer.age, TENTATIVE_AGE);

    holding->confirmed_at = fmax(holding->confirmed_at, swarm_now() - age);
    order_answer_version(errand->order, &bid->offer.version, age);
    fetch_blocks(errand);
}

/* A replica of another version is then known to have been replaced, and that is reported. */
static void learn_of_older(const struct errand *errand, const struct version *current)
{
    const struct bid *latest = NULL;

    for (const struct bid *bid = errand->bids; bid < errand->bids + errand->bid_count; bid++)
        if (bid->offer.stored && bid->stamp.counter &&
            bid->stamp.author != version_digest(current) &&
            (!latest || peer_version_is_newer(bid->stamp, latest->stamp)))
            latest = bid;
    if (latest && !holdings_find(errand->swarm, errand->order->key))
        holdings_set(errand->swarm, errand->order->key, &latest->offer.version, latest->stamp)
            ->confirmed_at = swarm_now() - latest->offer.age;
}

static void on_checked(void *owner, int result, const struct probe_result *found,
                       const struct error *error)
{
    struct errand *errand = owner;
    struct order *order = errand->order;
    uint64_t end = 0;

    (void)error;
    errand->check = NULL;
    errand->phase = ERRAND_OVER;
    if (order->ended || order->due)
        return;
    if (result == -EHOSTUNREACH) {
        source_note_origin_silent(errand->swarm->engine);
        order_fall_back(order);
        return;
    }
    /* A file changed within this second could change again unseen; downloads know what to do. */
    if (result < 0 || found->folder || !found->version.trusted ||
        found->version.modified == found->date) {
        order_pass(order);
        return;
    }
    learn_of_older(errand, &found->version);
    swarm_note_probe(errand->swarm, order->url, result, found, clock_seconds() - errand->began_at);
    order_answer_version(order, &found->version, 0);
    /* The replies are old by now, and good only for what was already cached. */
    if (!order->ended && !order->due && !transfer_blocks(errand, true, &end))
        order_restart(order);
}

static bool has_rival(const struct errand *errand)
{
    for (const struct bid *bid = errand->bids; bid < errand->bids + errand->bid_count; bid++)
        if (bid->offer.stored || span_has(&bid->offer.coming, 0) ||
            (span_has(&bid->offer.asking, 0) && bid->holder < errand->swarm->self))
            return true;
    return false;
}

static void count_own_query(const struct errand *errand)
{
    struct swarm *swarm = errand->swarm;

    if (!errand->wish.opening)
        return;
    market_count(swarm, swarm->self, errand->query, errand->order->key, COOP_FAILED);
    if (has_rival(errand))
        market_hear_found(swarm, 0,
                          &(struct frame){FRAME_FOUND, swarm->self, .query = errand->query});
    else
        market_note_unheld(swarm, errand->order->key);
}

static void choose_version(struct errand *errand)
{
    const struct bid *bid = find_published(errand);
    bool stranded = errand_is_stranded(errand);

    count_own_query(errand);
    if (!bid && stranded)
        bid = find_newest(errand);
    if (bid && bid->offer.gone) {
        fail(errand, -ENOENT, "the publishing peer has no such file");
    } else if (bid) {
        adopt(errand, bid);
    } else if (errand->order->kind == ORDER_FETCH && !stranded && has_rival(errand)) {
        errand->phase = ERRAND_CHECKING;
        errand->began_at = clock_seconds();
        errand->check = probe_start(source_origin(errand->swarm->engine), errand->order->url, NULL,
                                    on_checked, errand);
        request_hurry(errand->check);
        request_expect_server(errand->check);
    } else {
        errand_pass(errand);
    }
}

/* With no origin, a reply that is late may be the only hope. */
static bool should_ask_again(const struct errand *errand)
{
    const struct order *order = errand->order;

    for (const struct bid *bid = errand->bids; bid < errand->bids + errand->bid_count; bid++)
        if (bid->offer.published ||
            (order->bound && order->kind == ORDER_FETCH ? span_has(&bid->offer.have, 0)
                                                        : bid->offer.stored))
            return false;
    return errand->replies < errand->expected && order->cached_age == INFINITY &&
           errand_is_stranded(errand) &&
           clock_seconds() < order->progress_at + source_config(errand->swarm->engine)->timeout / 2;
}

static void proceed(struct errand *errand)
{
    const struct order *order = errand->order;
    const struct bid *published = find_published(errand);
    uint64_t end = 0;

    if (should_ask_again(errand)) {
        errand->phase = ERRAND_OVER;
        order_restart(errand->order);
    } else if (order->kind == ORDER_LIST) {
        choose_listing(errand);
    } else if (order->kind == ORDER_DESCRIBE || !order->bound) {
        choose_version(errand);
    } else if (!published || published->stamp.author == version_digest(&order->version) ||
               !text_starts_with(order->version.etag, VERSION_PUBLISHED_PREFIX)) {
        fetch_blocks(errand);
    } else if (!transfer_blocks(errand, true, &end)) {
        fail(errand, -ESTALE, "the file has changed at the publishing peer");
    }
}

/* Errands are freed only when their orders are released, which is never from in here. */
void asker_work(struct swarm *swarm)
{
    bool may_ask = true;

    list_for_each(link, &swarm->asker.errands) {
        struct errand *errand = container_of(link, struct errand, link);

        if (errand->order->ended || errand->order->due)
            continue;
        if (errand->phase == ERRAND_ANSWERED) {
            proceed(errand);
        } else if (errand->phase == ERRAND_UNASKED && may_ask) {
            may_ask = ask(errand);
        } else if (errand->phase == ERRAND_CHECKING &&
                   clock_seconds() >
                       fmax(errand->began_at, origin_progress_at(source_origin(swarm->engine))) +
                           source_origin_patience(swarm->engine)) {
            source_note_origin_silent(swarm->engine);
            order_fall_back(errand->order);
        }
    }
}
