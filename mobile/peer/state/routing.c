/* Sending frames: to one neighbour, to all of them, or along the topology to any host. */
#include "mobile/peer/state/state.h"

static void send_on(struct connection *connection, const struct frame *frame)
{
    struct buffer bytes = {0};

    if (!connection)
        return;
    frame_encode(frame, &bytes);
    connection_send(connection, &bytes);
    buffer_clear(&bytes);
}

void routing_send(struct peers *peers, uint64_t neighbour, const struct frame *frame)
{
    send_on(map_get(neighbours_all(peers->neighbours), neighbour), frame);
}

/* The asker of a query has told its own neighbours, and so has the host that found a copy. */
static bool has_heard(const struct peers *peers, uint64_t neighbour, const struct frame *frame)
{
    bool query = frame->kind == FRAME_MESSAGE && frame->message.kind == PEER_QUERY;
    uint64_t asker = query ? frame->message.search.asker : frame->host;

    if ((!query && frame->kind != FRAME_FOUND) || asker == peers->self)
        return false;
    const struct host *first = topology_find(&peers->topology, asker),
                      *other = topology_find(&peers->topology, neighbour);

    return first && other && topology_links(first, other);
}

void routing_flood(struct peers *peers, uint64_t except, const struct frame *frame)
{
    struct buffer bytes = {0};
    size_t cursor = 0;

    frame_encode(frame, &bytes);
    for (struct connection *connection;
         (connection = map_next(neighbours_all(peers->neighbours), &cursor));)
        if (connection->host != except && !has_heard(peers, connection->host, frame))
            connection_send(connection, &bytes);
    buffer_clear(&bytes);
}

struct connection *routing_way_to(const struct peers *peers, uint64_t host)
{
    const struct host *found = topology_find(&peers->topology, host);
    struct connection *direct = map_get(neighbours_all(peers->neighbours), host);

    return direct || !found ? direct : map_get(neighbours_all(peers->neighbours), found->via);
}

void routing_forward(struct peers *peers, const struct frame *frame)
{
    send_on(routing_way_to(peers, frame->to), frame);
}

void routing_route(struct peers *peers, uint64_t to, struct frame *frame)
{
    frame->host = peers->self;
    frame->to = to;
    frame->hops_left = PEER_MAX_HOPS;
    routing_forward(peers, frame);
}
