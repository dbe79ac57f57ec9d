/* This host's replies to queries: what it has of a file or a listing, and what it is fetching. */
#include "base/block.h"
#include "base/memory.h"
#include "engine/tree/folder.h"
#include "mobile/peer/transfer/transfer.h"

#include <math.h>

/* Replies that wait for a listing to be loaded. */
enum { MOST_LOADS = 16 };

struct delayed_reply {
    struct peers *peers;
    uint64_t neighbour;
    struct frame frame;
};

static void on_loaded(void *owner, const struct listing *listing, double age)
{
    struct delayed_reply *reply = owner;

    reply->frame.offer = (struct offer){.stored = listing != NULL, .age = listing ? age : 0};
    reply->peers->server->listing_count--;
    routing_send(reply->peers, reply->neighbour, &reply->frame);
    free(reply);
}

static void offer_listing(struct peers *peers, uint64_t neighbour, struct frame *frame)
{
    if (peers->publisher) {
        frame->offer.stored = publisher_list(peers, peers->carrying->path, NULL);
        frame->offer.gone = !frame->offer.stored;
    }
    if (peers->publisher || peers->server->listing_count >= MOST_LOADS) {
        routing_send(peers, neighbour, frame);
        return;
    }
    struct delayed_reply *reply = memory_new(struct delayed_reply);
    char *url = names_url(peers->engine->core, peers->carrying->path, true);

    *reply = (struct delayed_reply){peers, neighbour, *frame};
    peers->server->listing_count++;
    folder_load_listing(peers->engine->tree, url, on_loaded, reply);
    free(url);
}

static void offer_blocks(const struct peers *peers, const struct known_version *known,
                         const struct wish *wish, struct offer *offer)
{
    const struct object *object = cache_find(peers->engine->cache, known->key);
    bool cached =
        object && object->summary.id == known->object && (object->summary.cached || object->opened);

    offer->version = known_version_get(known);
    offer->age = peers->publisher ? 0 : fmax(clock_boot_seconds() - known->confirmed_at, 0);
    offer->gone = known->gone;
    offer->stored = peers->publisher ? !offer->gone : cached && object->summary.cached;
    for (uint64_t i = 0; i < wish->count; i++)
        if (peers->publisher
                ? offer->stored
                : cached && open_object_has_block(object, wish->first + i) != OPINION_NO)
            span_set(&offer->have, i);
}

/* Blocks are coming if a chain of hosts leads to the origin or to a copy. Any other may be followed
 * only by hosts with higher numbers, so hosts never wait for each other in a circle. */
static void offer_requests(struct peers *peers, const struct peer_search *search,
                           const struct wish *wish, struct offer *offer)
{
    bool online = upstream_probe_health(peers->engine->upstream);

    list_for_each(link, &peers->engine->upstream->requests) {
        const struct upstream_request *request = container_of(link, struct upstream_request, link);

        if (request->kind != UPSTREAM_FETCH || request->key != search->item || request->passive ||
            request->linear ||
            (request->bound && (!request->version.trusted ||
                                version_digest(&request->version) != search->version.author)))
            continue;
        bool hopeful = online && !request->fell_back;
        uint64_t coming = hopeful && upstream_is_at_server(request)
                              ? block_count(request->try.end)
                              : transfer_assured_end(peers, request);
        /* An asker that does not contend follows any number, and this host may be following it. */
        bool asking = hopeful && (wish->contends || !transfer_is_under_way(peers, request));

        for (uint64_t block = MAX(request->offset / BLOCK_BYTES, wish->first);
             block < MIN(block_count(request->end), wish->first + wish->count); block++)
            if (block < coming || asking)
                span_set(block < coming ? &offer->coming : &offer->asking, block - wish->first);
    }
}

void offers_reply(struct peers *peers, uint64_t neighbour, const struct peer_message *reply)
{
    const struct peer_search *search = &reply->search;
    const struct wish *wish = &peers->carrying->wish;
    const struct known_version *known = versions_find(peers, search->item);
    struct frame frame = {FRAME_MESSAGE, .message = *reply,
                          .offer = {.published = peers->publisher != NULL,
                                    .gone = peers->publisher != NULL,
                                    .busy = server_is_busy(peers, search->asker)}};

    if (!peers->shares) {
        frame.message.search.version = (struct peer_version){0};
        frame.message.search.original = false;
    } else if (wish->listing) {
        offer_listing(peers, neighbour, &frame);
        return;
    } else {
        if (known && search->version.counter)
            offer_blocks(peers, known, wish, &frame.offer);
        if (!peers->publisher)
            offer_requests(peers, search, wish, &frame.offer);
    }
    if (wish->opening)
        demand_count(peers, search->asker, search->id, search->item, COOP_FAILED);
    if (frame.offer.stored)
        demand_count(peers, search->asker, search->id, search->item, COOP_SUCCEEDED);
    client_hear_query(peers, peers->carrying);
    routing_send(peers, neighbour, &frame);
}
