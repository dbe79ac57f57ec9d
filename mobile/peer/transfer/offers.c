/* This host's replies to queries: what it has of a file or a listing, and what it is fetching. */
#include "base/memory.h"
#include "mobile/peer/state/state.h"

#include <math.h>

/* Replies that wait for a listing to be loaded. */
enum { MOST_LOADS = 16 };

struct delayed_reply {
    struct swarm *swarm;
    uint64_t neighbour;
    struct frame frame;
};

static void on_loaded(void *owner, const struct listing *listing, double age)
{
    struct delayed_reply *reply = owner;

    reply->frame.offer = (struct offer){.stored = listing != NULL, .age = listing ? age : 0};
    reply->swarm->server.listing_count--;
    traffic_send(reply->swarm, reply->neighbour, &reply->frame);
    free(reply);
}

static void offer_listing(struct swarm *swarm, uint64_t neighbour, struct frame *frame)
{
    if (swarm->publisher) {
        frame->offer.stored = publisher_list(swarm, swarm->carrying->path, NULL);
        frame->offer.gone = !frame->offer.stored;
    }
    if (swarm->publisher || swarm->server.listing_count >= MOST_LOADS) {
        traffic_send(swarm, neighbour, frame);
        return;
    }
    struct delayed_reply *reply = memory_new(struct delayed_reply);
    char *url = source_url(swarm->engine, swarm->carrying->path, true);

    *reply = (struct delayed_reply){swarm, neighbour, *frame};
    swarm->server.listing_count++;
    source_load_listing(swarm->engine, url, on_loaded, reply);
    free(url);
}

static void offer_blocks(const struct swarm *swarm, const struct holding *holding,
                         const struct wish *wish, struct offer *offer)
{
    const struct object *object = source_object(swarm->engine, holding->key);
    bool cached = object && object->summary.id == holding->object &&
                  (object->summary.cached || object->content);

    offer->version = holding_version(holding);
    offer->age = swarm->publisher ? 0 : fmax(swarm_now() - holding->confirmed_at, 0);
    offer->gone = holding->stamp.author == GONE;
    offer->stored = swarm->publisher ? !offer->gone : cached && object->summary.cached;
    for (uint64_t i = 0; i < wish->count; i++)
        if (swarm->publisher ? offer->stored
                             : cached && source_has_block(object, wish->first + i) != OPINION_NO)
            span_set(&offer->have, i);
}

static void offer_orders(struct swarm *swarm, const struct peer_search *search,
                         const struct wish *wish, struct offer *offer)
{
    list_for_each(link, source_orders(swarm->engine)) {
        const struct order *order = container_of(link, struct order, link);

        if (order->kind != ORDER_FETCH || order->key != search->item || order->waiting ||
            order->origin_failed || order->linear ||
            (order->bound && (!order->version.trusted ||
                              version_digest(&order->version) != search->version.author)))
            continue;
        uint64_t own = order->request ? block_count(order->leg_end) : 0,
                 followed = transfer_end(swarm, order);

        for (uint64_t block = MAX(order->offset / BLOCK_BYTES, wish->first);
             block < MIN(block_count(order->end), wish->first + wish->count); block++)
            if (block >= followed)
                span_set(block < own ? &offer->coming : &offer->asking, block - wish->first);
    }
}

void offers_reply(struct swarm *swarm, uint64_t neighbour, const struct peer_message *reply)
{
    const struct peer_search *search = &reply->search;
    const struct wish *wish = &swarm->carrying->wish;
    const struct holding *holding = holdings_find(swarm, search->item);
    struct frame frame = {
        FRAME_MESSAGE, .message = *reply,
        .offer = {.published = swarm->publisher != NULL, .gone = swarm->publisher != NULL}};

    if (!swarm->shares) {
        frame.message.search.version = (struct peer_version){0};
        frame.message.search.original = false;
    } else if (wish->listing) {
        offer_listing(swarm, neighbour, &frame);
        return;
    } else {
        if (holding && search->version.counter)
            offer_blocks(swarm, holding, wish, &frame.offer);
        if (!swarm->publisher && source_origin_is_usable(swarm->engine))
            offer_orders(swarm, search, wish, &frame.offer);
    }
    if (wish->opening)
        market_count(swarm, search->asker, search->id, search->item, COOP_FAILED);
    if (frame.offer.stored)
        market_count(swarm, search->asker, search->id, search->item, COOP_SUCCEEDED);
    asker_hear_query(swarm, swarm->carrying);
    traffic_send(swarm, neighbour, &frame);
}
