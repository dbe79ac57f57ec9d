/* This host's requests: asking the peers, and choosing the version. */
#include "base/block.h"
#include "base/memory.h"
#include "engine/tree/folder.h"
#include "mobile/peer/transfer/peer_fetch.h"

#include <errno.h>
#include <math.h>
#include <string.h>

enum { MOST_SHUNNED = 1024 };

/* How long requests wait at the start for neighbours to be found: with the origin, and without.
 * Once one is, the others get a moment more. */
static const double GRACE_SECONDS = 0.4, STRANDED_GRACE_SECONDS = 1.4, MOMENT_SECONDS = 0.05;

/* For this long, a query that another reader of the file has not answered in time is repeated. */
static const double LATE_SECONDS = 3;

static const double SHUN_SECONDS = 10;

/* The least age of what a replica says, so that it never passes for a confirmation. */
static const double TENTATIVE_AGE = 3;

void client_open(struct peers *peers)
{
    peers->client = memory_new(struct client);
    list_init(&peers->client->fetches);
    ledger_init(&peers->client->shunned, (struct peer_limit){MOST_SHUNNED, SHUN_SECONDS},
                sizeof(struct ledger_entry));
    crowds_init(&peers->client->crowds);
    speeds_init(&peers->client->speeds, clock_seconds());
}

void client_close(struct peers *peers)
{
    map_clear(&peers->client->by_request);
    map_clear(&peers->client->by_query);
    map_clear(&peers->client->by_ticket);
    ledger_clear(&peers->client->shunned);
    crowds_clear(&peers->client->crowds);
    speeds_clear(&peers->client->speeds);
    free(peers->client);
}

static unsigned reach(const struct peers *peers)
{
    return (unsigned)peers->config->peer_ttl;
}

static void pass(struct peer_fetch *fetch)
{
    fetch->phase = PEER_FETCH_OVER;
    answer_pass(fetch->request, 0);
}

static bool is_starting(const struct peer_fetch *fetch)
{
    const struct peers *peers = fetch->peers;
    double until = peers->started_at +
                   (answer_is_stranded(fetch->request) ? STRANDED_GRACE_SECONDS : GRACE_SECONDS);

    return clock_seconds() <
           (peers->met_at > 0 ? fmin(until, peers->met_at + MOMENT_SECONDS) : until);
}

/* While the origin answers, it alone says what there is, unless a peer publishes. */
static bool is_worth_asking(const struct peer_fetch *fetch)
{
    const struct upstream_request *request = fetch->request;

    if (!fetch->expected || strlen(fetch->path) > MANIFEST_MAX_PATH)
        return false;
    if (request->kind == UPSTREAM_FETCH)
        return !request->linear && (!request->bound || request->version.trusted);
    return topology_publisher(&fetch->peers->topology, reach(fetch->peers)) ||
           answer_is_stranded(fetch->request);
}

static bool has_replied(const struct peer_fetch *fetch, uint64_t host)
{
    for (const struct bid *bid = fetch->bids; bid < fetch->bids + fetch->bid_count; bid++)
        if (bid->holder == host && bid->is_reply)
            return true;
    return false;
}

/* With `readers`, only of those in the file's crowd. A slow host's reply may be queued behind
 * blocks, and would be of no use. */
static bool has_all_replies(const struct peer_fetch *fetch, bool readers)
{
    const struct topology *topology = &fetch->peers->topology;

    if (fetch->replies >= fetch->expected)
        return true;
    for (size_t i = 1; i < topology->count && topology->nearest[i]->hops <= reach(fetch->peers);
         i++) {
        uint64_t host = topology->nearest[i]->advert.host;

        if (!has_replied(fetch, host) && !choice_passes_over(fetch, host) &&
            (!readers || crowds_include(&fetch->peers->client->crowds, host, fetch->request->key)))
            return false;
    }
    return true;
}

/* Returns false if it has to wait. */
static bool ask(struct peer_fetch *fetch)
{
    struct peers *peers = fetch->peers;
    const struct upstream_request *request = fetch->request;

    if (is_starting(fetch))
        return false;
    fetch->expected = topology_count_within(&peers->topology, reach(peers));
    if (!is_worth_asking(fetch)) {
        pass(fetch);
        return true;
    }
    uint64_t first = request->offset / BLOCK_BYTES;
    bool wants_blocks = request->kind == UPSTREAM_FETCH;

    fetch->wish =
        (struct wish){request->kind == UPSTREAM_LIST,
                      wants_blocks && !request->bound && !request->fell_back,
                      wants_blocks && peers->shares && !answer_is_stranded(fetch->request),
                      first,
                      MIN(block_count(request->end) - first, FRAME_SPAN),
                      shares_include(peers, request)};
    peers->carrying =
        &(struct frame){.wish = fetch->wish, .path = fetch->wish.listing ? fetch->path : ""};
    int result = peer_canvass(peers->peer, request->key, clock_boot_seconds(), &fetch->query);

    peers->carrying = NULL;
    if (result < 0)
        return false;
    fetch->phase = PEER_FETCH_ASKING;
    fetch->asked_at = clock_seconds();
    fetch->crowd = crowds_find(&peers->client->crowds, &peers->topology, request->key, first);
    peers->client->queries++;
    map_put(&peers->client->by_query, fetch->query, fetch);
    if (has_all_replies(fetch, false))
        peer_conclude(peers->peer, fetch->query);
    return true;
}

void client_take(void *source, struct upstream_request *request)
{
    struct peers *peers = source;

    if (request->round != ROUND_FIRST) {
        answer_pass(request, 0);
        return;
    }
    struct peer_fetch *fetch = memory_new(struct peer_fetch);

    *fetch = (struct peer_fetch){
        .peers = peers, .request = request, .path = names_path(peers->engine->core, request->url)};
    list_append(&peers->client->fetches, &fetch->link);
    map_put(&peers->client->by_request, (uintptr_t)request, fetch);
    if (peers->publisher)
        own_files_take(fetch);
    else
        ask(fetch);
}

void client_release(void *source, struct upstream_request *request)
{
    struct peers *peers = source;
    struct peer_fetch *fetch = map_get(&peers->client->by_request, (uintptr_t)request);

    if (!fetch)
        return;
    map_remove(&peers->client->by_request, (uintptr_t)request);
    if (fetch->phase == PEER_FETCH_ASKING)
        peer_conclude(peers->peer, fetch->query);
    if (fetch->check)
        upstream_cancel(fetch->check);
    transfer_abandon(fetch);
    block_reader_close(fetch->reader);
    list_remove(&fetch->link);
    buffer_clear(&fetch->listing);
    free(fetch->bids);
    free(fetch->path);
    free(fetch);
}

static void add_bid(struct peer_fetch *fetch, const struct bid *bid)
{
    if (fetch->bid_count == (size_t)2 * TOPOLOGY_MAX_HOSTS)
        return;
    fetch->bids =
        memory_grow(fetch->bids, &fetch->bid_capacity, fetch->bid_count + 1, sizeof(*bid));
    fetch->bids[fetch->bid_count++] = *bid;
}

/* The asker may have answered our own query before it wanted these blocks. It now learns that we
 * want them too, and if it outranks us will fetch them, so we must know that as well. */
void client_hear_query(struct peers *peers, const struct frame *query)
{
    const struct wish *wish = &query->wish;

    crowds_note_query(&peers->client->crowds, query->message.search.asker,
                      query->message.search.item, wish, clock_seconds());
    list_for_each(link, &peers->client->fetches) {
        struct peer_fetch *fetch = container_of(link, struct peer_fetch, link);
        struct bid bid = {.holder = query->message.search.asker};

        if (fetch->phase == PEER_FETCH_PUT_OFF && bid.holder == fetch->crowd.parent &&
            wish->first <= fetch->wish.first && fetch->wish.first < wish->first + wish->count) {
            fetch->again_at = 0;
            deferred_soon(&peers->work);
        }
        if (!wish->contends || fetch->request->key != query->message.search.item ||
            (fetch->phase != PEER_FETCH_ASKING && fetch->phase != PEER_FETCH_ANSWERED))
            continue;
        for (uint64_t block = MAX(wish->first, fetch->wish.first);
             block < wish->first + wish->count; block++)
            span_set(&bid.offer.asking, block - fetch->wish.first);
        add_bid(fetch, &bid);
    }
}

/* No other reply could do better than this one. */
static bool is_decisive(const struct peer_fetch *fetch, const struct bid *bid, unsigned hops)
{
    if (fetch->request->kind != UPSTREAM_FETCH)
        return bid->offer.published && !transfer_shuns(fetch, bid->holder);
    return fetch->request->bound && hops == 1 && choice_is_unbeatable(fetch, bid);
}

void client_hear_reply(struct peers *peers, const struct frame *reply)
{
    const struct peer_search *search = &reply->message.search;
    struct peer_fetch *fetch = map_get(&peers->client->by_query, search->id);
    bool described =
        !reply->offer.gone && search->version.counter && !(fetch && fetch->wish.listing);

    if (!fetch || (described && search->version.author != version_digest(&reply->offer.version)))
        return;
    struct bid bid = {search->holder, search->version, reply->offer, true};

    add_bid(fetch, &bid);
    fetch->replies++;
    if (!fetch->wish.listing)
        speeds_note_reply(&peers->client->speeds, search->holder, fetch->asked_at, clock_seconds());
    if (has_all_replies(fetch, false) || is_decisive(fetch, &bid, reply->message.hops))
        peer_conclude(peers->peer, search->id);
}

void client_answered(void *context, const struct peer_answer *answer)
{
    struct peers *peers = context;
    struct peer_fetch *fetch = map_get(&peers->client->by_query, answer->tag);

    if (!fetch)
        return;
    map_remove(&peers->client->by_query, answer->tag);
    fetch->phase = PEER_FETCH_ANSWERED;
    deferred_soon(&peers->work);
}

static const struct bid *find_published(const struct peer_fetch *fetch)
{
    for (const struct bid *bid = fetch->bids; bid < fetch->bids + fetch->bid_count; bid++)
        if (bid->offer.published)
            return bid;
    return NULL;
}

static void fail(struct peer_fetch *fetch, int result, const char *reason)
{
    fetch->phase = PEER_FETCH_OVER;
    answer_fail(fetch->request, result, reason);
}

static void choose_listing(struct peer_fetch *fetch)
{
    /* Ages are taken at different moments, so a listing must be clearly younger to be another. */
    double youngest = fetch->request->cached_age - 1;
    const struct bid *best = find_published(fetch);

    if (best && best->offer.gone) {
        fail(fetch, -ENOENT, "the publishing peer has no such folder");
        return;
    }
    if (best && transfer_shuns(fetch, best->holder))
        best = NULL;
    for (const struct bid *bid = fetch->bids;
         bid < fetch->bids + fetch->bid_count && answer_is_stranded(fetch->request) &&
         !(best && best->offer.published);
         bid++) {
        if (bid->offer.stored && bid->offer.age < youngest && !transfer_shuns(fetch, bid->holder)) {
            youngest = bid->offer.age;
            best = bid;
        }
    }
    if (best)
        transfer_listing(fetch, best->holder);
    else
        pass(fetch);
}

/* The newest replica, unless this host has one as new, or knows that it has been replaced. */
static const struct bid *find_newest(const struct peer_fetch *fetch)
{
    const struct upstream_request *request = fetch->request;
    const struct known_version *own = versions_find(fetch->peers, request->key);
    struct peer_version newest =
        peer_newest(fetch->peers->peer, request->key, clock_boot_seconds()).version;
    const struct bid *best = NULL;

    if (own && peer_version_is_newer(own->stamp, newest))
        newest = own->stamp;
    for (const struct bid *bid = fetch->bids; bid < fetch->bids + fetch->bid_count; bid++) {
        if (!bid->offer.stored || !bid->stamp.counter ||
            (bid->stamp.author != newest.author && peer_version_is_newer(newest, bid->stamp)))
            continue;
        if (!best || peer_version_is_newer(bid->stamp, best->stamp) ||
            (peer_version_equals(bid->stamp, best->stamp) && bid->offer.age < best->offer.age))
            best = bid;
    }
    return best;
}

static void fetch_blocks(struct peer_fetch *fetch)
{
    struct upstream_request *request = fetch->request;
    uint64_t end = 0;

    fetch->phase = PEER_FETCH_OVER;
    if (!upstream_is_held(request) || transfer_blocks(fetch, false, &end))
        return;
    /* The host that has the blocks is the one whose reply waits behind others. */
    if (!has_all_replies(fetch, true) && clock_seconds() < request->progress_at + LATE_SECONDS)
        upstream_restart(request);
    else
        answer_pass(request, end * BLOCK_BYTES);
}

static void adopt(struct peer_fetch *fetch, const struct bid *bid, double age)
{
    struct known_version *known =
        versions_set(fetch->peers, fetch->request->key, &bid->offer.version, bid->stamp);

    known->confirmed_at = fmax(known->confirmed_at, clock_boot_seconds() - age);
    answer_version(fetch->request, &bid->offer.version, age);
    fetch_blocks(fetch);
}

/* A replica of another version is then known to have been replaced, and that is reported. */
static void learn_of_older(const struct peer_fetch *fetch, const struct version *current)
{
    const struct bid *latest = NULL;

    for (const struct bid *bid = fetch->bids; bid < fetch->bids + fetch->bid_count; bid++)
        if (bid->offer.stored && bid->stamp.counter &&
            bid->stamp.author != version_digest(current) &&
            (!latest || peer_version_is_newer(bid->stamp, latest->stamp)))
            latest = bid;
    if (latest && !versions_find(fetch->peers, fetch->request->key))
        versions_set(fetch->peers, fetch->request->key, &latest->offer.version, latest->stamp)
            ->confirmed_at = clock_boot_seconds() - latest->offer.age;
}

static void on_checked(void *owner, int result, const struct upstream_answer *found)
{
    struct peer_fetch *fetch = owner;
    struct upstream_request *request = fetch->request;
    uint64_t end = 0;

    fetch->check = NULL;
    fetch->phase = PEER_FETCH_OVER;
    if (!upstream_is_held(request))
        return;
    if (result == -EHOSTUNREACH) {
        answer_fall_back(request);
        return;
    }
    /* A file changed within this second could change again unseen; downloads know what to do. */
    if (result < 0 || found->folder || !found->version.trusted ||
        found->version.modified == found->date) {
        answer_pass(request, 0);
        return;
    }
    learn_of_older(fetch, &found->version);
    tentative_log_note_answer(fetch->peers, request->url, result, found,
                              clock_seconds() - fetch->began_at);
    answer_version(request, &found->version, 0);
    /* The replies are old by now, and good only for what was already cached. */
    if (upstream_is_held(request) && !transfer_blocks(fetch, true, &end))
        upstream_restart(request);
}

static bool has_rival(const struct peer_fetch *fetch)
{
    for (const struct bid *bid = fetch->bids; bid < fetch->bids + fetch->bid_count; bid++)
        if (bid->offer.stored || span_has(&bid->offer.coming, 0) ||
            (span_has(&bid->offer.asking, 0) && bid->holder < fetch->peers->self))
            return true;
    return false;
}

static void count_own_query(const struct peer_fetch *fetch)
{
    struct peers *peers = fetch->peers;

    if (!fetch->wish.opening)
        return;
    demand_count(peers, peers->self, fetch->query, fetch->request->key, COOP_FAILED);
    if (has_rival(fetch))
        demand_hear_found(peers, 0,
                          &(struct frame){FRAME_FOUND, peers->self, .query = fetch->query});
    else
        demand_note_unheld(peers, fetch->request->key);
}

/* The origin is asked which version is current, unless a peer has lately done so. */
static void confirm_version(struct peer_fetch *fetch)
{
    const struct layers *engine = fetch->peers->engine;
    const struct bid *bid = find_newest(fetch);
    double age = bid ? bid->offer.age + clock_seconds() - fetch->asked_at : INFINITY;

    if (bid && !engine->upstream->is_signed &&
        folder_accept_hearsay(engine->tree, fetch->path, &bid->offer.version, age)) {
        adopt(fetch, bid, age);
        return;
    }
    fetch->phase = PEER_FETCH_CHECKING;
    fetch->began_at = clock_seconds();
    fetch->check = upstream_ask(fetch->request->upstream, fetch->request->url,
                                &(struct upstream_request){UPSTREAM_DESCRIBE, .direct = true,
                                                           .hasty = true, .hurried = true},
                                on_checked, fetch);
}

static void choose_version(struct peer_fetch *fetch)
{
    const struct bid *bid = find_published(fetch);
    bool stranded = answer_is_stranded(fetch->request);

    count_own_query(fetch);
    if (!bid && stranded)
        bid = find_newest(fetch);
    if (bid && bid->offer.gone) {
        fail(fetch, -ENOENT, "the publishing peer has no such file");
    } else if (bid) {
        /* Only the publisher's word makes it current now. */
        adopt(fetch, bid, bid->offer.published ? 0 : fmax(bid->offer.age, TENTATIVE_AGE));
    } else if (fetch->request->kind == UPSTREAM_FETCH && !stranded && has_rival(fetch)) {
        confirm_version(fetch);
    } else {
        pass(fetch);
    }
}

/* With no origin, a reply that is late may be the only hope. */
static bool should_ask_again(const struct peer_fetch *fetch)
{
    const struct upstream_request *request = fetch->request;

    for (const struct bid *bid = fetch->bids; bid < fetch->bids + fetch->bid_count; bid++)
        if (bid->offer.published ||
            (request->bound && request->kind == UPSTREAM_FETCH ? span_has(&bid->offer.have, 0)
                                                               : bid->offer.stored))
            return false;
    return fetch->replies < fetch->expected && request->cached_age == INFINITY &&
           answer_is_stranded(fetch->request) &&
           clock_seconds() < request->progress_at + fetch->peers->engine->core->config->timeout / 2;
}

static void proceed(struct peer_fetch *fetch)
{
    const struct upstream_request *request = fetch->request;
    const struct bid *published = find_published(fetch);
    uint64_t end = 0;

    if (should_ask_again(fetch)) {
        fetch->phase = PEER_FETCH_OVER;
        upstream_restart(fetch->request);
    } else if (request->kind == UPSTREAM_LIST) {
        choose_listing(fetch);
    } else if (request->kind == UPSTREAM_DESCRIBE || !request->bound) {
        choose_version(fetch);
    } else if (!published || published->stamp.author == version_digest(&request->version) ||
               request->version.kind != VERSION_OF_PUBLISHER) {
        fetch_blocks(fetch);
    } else if (!transfer_blocks(fetch, true, &end)) {
        fail(fetch, -ESTALE, "the file has changed at the publishing peer");
    }
}

/* Fetches are freed only when their requests are released, which is never from in here. */
void client_work(struct peers *peers)
{
    bool may_ask = true;

    list_for_each(link, &peers->client->fetches) {
        struct peer_fetch *fetch = container_of(link, struct peer_fetch, link);

        if (!upstream_is_held(fetch->request))
            continue;
        if (fetch->phase == PEER_FETCH_ANSWERED) {
            proceed(fetch);
        } else if (fetch->phase == PEER_FETCH_UNASKED && may_ask) {
            may_ask = ask(fetch);
        } else if (fetch->phase == PEER_FETCH_PUT_OFF && clock_seconds() > fetch->again_at) {
            fetch->phase = PEER_FETCH_OVER;
            upstream_restart(fetch->request);
        } else if (fetch->phase == PEER_FETCH_READING) {
            own_files_read(fetch);
        }
    }
}
