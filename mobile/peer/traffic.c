/* Frames in and out: to and from the state machine, flooded, or routed. */
#include "base/clock.h"
#include "mobile/peer/state/state.h"

#include <stdlib.h>

static void send_on(struct connection *connection, const struct frame *frame)
{
    struct buffer bytes = {0};

    if (!connection)
        return;
    frame_encode(frame, &bytes);
    connection_send(connection, &bytes);
    buffer_clear(&bytes);
}

void traffic_send(struct swarm *swarm, uint64_t neighbour, const struct frame *frame)
{
    send_on(map_get(neighbours_all(swarm->neighbours), neighbour), frame);
}

void traffic_flood(struct swarm *swarm, uint64_t except, const struct frame *frame)
{
    struct buffer bytes = {0};
    size_t cursor = 0;

    frame_encode(frame, &bytes);
    for (struct connection *connection;
         (connection = map_next(neighbours_all(swarm->neighbours), &cursor));)
        if (connection->host != except)
            connection_send(connection, &bytes);
    buffer_clear(&bytes);
}

struct connection *traffic_way_to(const struct swarm *swarm, uint64_t host)
{
    const struct host *found = topology_find(&swarm->topology, host);
    struct connection *direct = map_get(neighbours_all(swarm->neighbours), host);

    return direct || !found ? direct : map_get(neighbours_all(swarm->neighbours), found->via);
}

void traffic_route(struct swarm *swarm, uint64_t to, struct frame *frame)
{
    frame->host = swarm->self;
    frame->to = to;
    frame->hops_left = PEER_MAX_HOPS;
    send_on(traffic_way_to(swarm, to), frame);
}

static struct frame frame_of(const struct swarm *swarm, const struct peer_message *message)
{
    struct frame frame = {FRAME_MESSAGE, .message = *message};

    if (swarm->carrying) {
        frame.wish = swarm->carrying->wish;
        frame.offer = swarm->carrying->offer;
        frame.path = swarm->carrying->path;
    }
    return frame;
}

static void on_send(void *context, uint64_t neighbour, const struct peer_message *message)
{
    struct swarm *swarm = context;
    struct frame frame = frame_of(swarm, message);

    if (message->kind == PEER_REPLY && swarm->carrying->message.kind == PEER_QUERY)
        offers_reply(swarm, neighbour, message);
    else
        traffic_send(swarm, neighbour, &frame);
}

static void on_broadcast(void *context, uint64_t except, const struct peer_message *message)
{
    struct frame frame = frame_of(context, message);

    traffic_flood(context, except, &frame);
}

static void on_observed(void *context, uint64_t asker, uint64_t item,
                        const struct peer_source *source)
{
    struct swarm *swarm = context;

    (void)source;
    if (swarm->carrying->offer.stored)
        market_count(swarm, asker, swarm->carrying->message.search.id, item, COOP_SUCCEEDED);
}

const struct peer_callbacks MACHINE_CALLBACKS = {
    on_send,        on_broadcast,    holdings_holds, holdings_invalidated,
    asker_answered, journal_settled, on_observed};

/* With the publisher at hand, every open asks it, as every access in the paper does. */
static void note_topology(struct swarm *swarm, size_t former_count)
{
    source_set_strict(swarm->engine,
                      swarm->publisher ||
                          topology_publisher(&swarm->topology, (unsigned)swarm->config->peer_ttl));
    if (swarm->topology.count <= former_count)
        return;
    if (swarm->met_at == 0)
        swarm->met_at = clock_seconds();
    peer_hasten_audits(swarm->peer);
    source_reconsider(swarm->engine);
}

static void set_link(struct swarm *swarm, uint64_t host, bool linked)
{
    size_t former_count = swarm->topology.count;

    traffic_flood(
        swarm, 0,
        &(struct frame){FRAME_ADVERT, .advert = *topology_set_link(&swarm->topology, host, linked,
                                                                   clock_seconds())});
    note_topology(swarm, former_count);
}

static void on_joined(void *context, uint64_t host)
{
    struct swarm *swarm = context;
    size_t cursor = 0;

    /* Those out of reach too: when they come back, only the advert of the link that does it is
     * news. */
    for (const struct host *known; (known = map_next(&swarm->topology.hosts, &cursor));)
        if (known->advert.host != swarm->self)
            traffic_send(swarm, host, &(struct frame){FRAME_ADVERT, .advert = known->advert});
    set_link(swarm, host, true);
    peer_join(swarm->peer, host, swarm_now());
}

static void on_left(void *context, uint64_t host)
{
    struct swarm *swarm = context;

    peer_leave(swarm->peer, host);
    set_link(swarm, host, false);
    transfer_tick(swarm);
    swarm_soon(swarm);
}

static void take_message(struct swarm *swarm, uint64_t from, const struct frame *frame)
{
    const struct peer_message *message = &frame->message;

    if (swarm->publisher && (message->kind == PEER_QUERY || message->kind == PEER_AUDIT))
        publisher_refresh(swarm, message->search.item);
    swarm->carrying = frame;
    int result = peer_receive(swarm->peer, from, message, swarm_now());

    swarm->carrying = NULL;
    if (result == 0 && message->kind == PEER_REPLY && message->search.asker == swarm->self)
        asker_hear_reply(swarm, frame);
}

static void take_routed(struct swarm *swarm, const struct frame *frame)
{
    if (frame->kind == FRAME_GET && frame->query) {
        char *url = source_url(swarm->engine, frame->path, false);

        market_count(swarm, frame->host, frame->query, source_key(swarm->engine, url),
                     COOP_CONNECTED);
        free(url);
    }
    if (frame->to == swarm->self) {
        (frame->kind == FRAME_GET || frame->kind == FRAME_CANCEL ? server_hear
                                                                 : transfer_hear)(swarm, frame);
    } else if (frame->hops_left > 1) {
        struct frame onward = *frame;

        onward.hops_left--;
        swarm->server.relayed_bytes += frame->length;
        send_on(traffic_way_to(swarm, frame->to), &onward);
    }
}

static void on_frame(void *context, uint64_t from, const struct frame *frame)
{
    struct swarm *swarm = context;
    size_t former_count = swarm->topology.count;

    if (frame->kind == FRAME_MESSAGE) {
        take_message(swarm, from, frame);
    } else if (frame->kind == FRAME_DEMANDS) {
        replicas_hear(swarm, from, frame);
    } else if (frame->kind == FRAME_FOUND) {
        market_hear_found(swarm, from, frame);
    } else if (frame->kind != FRAME_ADVERT) {
        take_routed(swarm, frame);
    } else if (topology_learn(&swarm->topology, &frame->advert, clock_seconds())) {
        traffic_flood(swarm, from, frame);
        note_topology(swarm, former_count);
    }
}

static void on_drained(void *context)
{
    struct swarm *swarm = context;

    if (swarm->server.request_count)
        swarm_soon(swarm);
}

const struct neighbour_callbacks TRAFFIC_CALLBACKS = {on_joined, on_left, on_frame, on_drained};
