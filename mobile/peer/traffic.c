/* Hands each frame that arrives to the part that it is for, and serves the state machine. */
#include "mobile/peer/traffic.h"
#include "base/clock.h"

#include <stdlib.h>

static struct frame frame_of(const struct peers *peers, const struct peer_message *message)
{
    struct frame frame = {FRAME_MESSAGE, .message = *message};

    if (peers->carrying) {
        frame.wish = peers->carrying->wish;
        frame.offer = peers->carrying->offer;
        frame.path = peers->carrying->path;
    }
    return frame;
}

static void on_send(void *context, uint64_t neighbour, const struct peer_message *message)
{
    struct peers *peers = context;
    struct frame frame = frame_of(peers, message);

    if (message->kind == PEER_REPLY && peers->carrying->message.kind == PEER_QUERY)
        offers_reply(peers, neighbour, message);
    else
        routing_send(peers, neighbour, &frame);
}

static void on_broadcast(void *context, uint64_t except, const struct peer_message *message)
{
    struct frame frame = frame_of(context, message);

    routing_flood(context, except, &frame);
}

static void on_observed(void *context, uint64_t asker, uint64_t item,
                        const struct peer_source *source)
{
    struct peers *peers = context;

    (void)source;
    if (peers->carrying->offer.stored)
        demand_count(peers, asker, peers->carrying->message.search.id, item, COOP_SUCCEEDED);
}

const struct peer_callbacks MACHINE_CALLBACKS = {
    on_send,         on_broadcast,          versions_holds, versions_invalidated,
    client_answered, tentative_log_settled, on_observed};

/* With the publisher at hand, every open asks it, as every access in the paper does. */
static void note_topology(struct peers *peers, size_t former_count)
{
    peers->engine->core->freshness.strict =
        peers->publisher || topology_publisher(&peers->topology, (unsigned)peers->config->peer_ttl);
    if (peers->topology.count <= former_count)
        return;
    if (peers->met_at == 0)
        peers->met_at = clock_seconds();
    peer_hasten_audits(peers->peer);
    upstream_reconsider(peers->engine->upstream);
}

static void set_link(struct peers *peers, uint64_t host, bool linked)
{
    size_t former_count = peers->topology.count;

    routing_flood(
        peers, 0,
        &(struct frame){FRAME_ADVERT, .advert = *topology_set_link(&peers->topology, host, linked,
                                                                   clock_seconds())});
    note_topology(peers, former_count);
}

static void on_joined(void *context, uint64_t host)
{
    struct peers *peers = context;
    size_t cursor = 0;

    /* Those out of reach too: when they come back, only the advert of the link that does it is
     * news. */
    for (const struct host *known; (known = map_next(&peers->topology.hosts, &cursor));)
        if (known->advert.host != peers->self)
            routing_send(peers, host, &(struct frame){FRAME_ADVERT, .advert = known->advert});
    set_link(peers, host, true);
    peer_join(peers->peer, host, clock_boot_seconds());
}

static void on_left(void *context, uint64_t host)
{
    struct peers *peers = context;

    peer_leave(peers->peer, host);
    set_link(peers, host, false);
    transfer_tick(peers);
    deferred_soon(&peers->work);
}

static void take_message(struct peers *peers, uint64_t from, const struct frame *frame)
{
    const struct peer_message *message = &frame->message;

    if (peers->publisher && (message->kind == PEER_QUERY || message->kind == PEER_AUDIT))
        publisher_refresh(peers, message->search.item);
    peers->carrying = frame;
    int result = peer_receive(peers->peer, from, message, clock_boot_seconds());

    peers->carrying = NULL;
    if (result == 0 && message->kind == PEER_REPLY && message->search.asker == peers->self)
        client_hear_reply(peers, frame);
}

static void take_routed(struct peers *peers, const struct frame *frame)
{
    if (frame->kind == FRAME_GET && frame->query) {
        char *url = names_url(peers->engine->core, frame->path, false);

        demand_count(peers, frame->host, frame->query, names_key(peers->engine->core, url),
                     COOP_CONNECTED);
        free(url);
    }
    if (frame->to == peers->self) {
        (frame->kind == FRAME_GET || frame->kind == FRAME_CANCEL ? server_hear
                                                                 : transfer_hear)(peers, frame);
    } else if (frame->hops_left > 1) {
        struct frame onward = *frame;

        onward.hops_left--;
        peers->server->relayed_bytes += frame->length;
        routing_forward(peers, &onward);
    }
}

static void on_frame(void *context, uint64_t from, const struct frame *frame)
{
    struct peers *peers = context;
    size_t former_count = peers->topology.count;

    if (frame->kind == FRAME_MESSAGE) {
        take_message(peers, from, frame);
    } else if (frame->kind == FRAME_DEMANDS) {
        replicas_hear(peers, from, frame);
    } else if (frame->kind == FRAME_FOUND) {
        demand_hear_found(peers, from, frame);
    } else if (frame->kind != FRAME_ADVERT) {
        take_routed(peers, frame);
    } else if (topology_learn(&peers->topology, &frame->advert, clock_seconds())) {
        routing_flood(peers, from, frame);
        note_topology(peers, former_count);
    }
}

static void on_drained(void *context)
{
    struct peers *peers = context;

    if (peers->server->request_count)
        deferred_soon(&peers->work);
}

const struct neighbour_callbacks TRAFFIC_CALLBACKS = {on_joined, on_left, on_frame, on_drained};
