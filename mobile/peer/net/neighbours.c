#include "mobile/peer/net/neighbours.h"

#include "base/clock.h"
#include "base/memory.h"
#include "mobile/peer/net/beacons.h"

#include <errno.h>
#include <math.h>
#include <string.h>
#include <unistd.h>

enum { MOST_STRANGERS = 64, MOST_BEACON_SENDERS = 4096, TICKS_PER_BEACON = 10, BACKLOG = 64 };

/* One list may serve a whole group, and so name this host; or something else has led back here. */
enum { TICKS_PER_RECHECK = 10 * TICKS_PER_BEACON };

/* Beacons and pings are a second apart for every so many neighbours, so that what an idle host
 * hears does not grow with the group. A newcomer has none, and is called by all who hear it. */
enum { NEIGHBOURS_PER_SECOND = 2 };

/* Where members can call in, and the beacons that say so. */
struct door {
    struct interface interface; /* its index is 0 if there is none */
    uv_tcp_t *listener;         /* or NULL */
    bool shared;                /* calls come in by peer_listen's, whatever the interface */
    uint16_t port;
    struct beacons *beacons;
};

/* A peer from the static list. */
struct listed {
    struct neighbours *neighbours;
    char *name;
    uint16_t port;
    uv_getaddrinfo_t lookup;
    bool looking;
    unsigned tries;
    uint64_t host; /* who answered last */
};

struct beacon_sender {
    struct ledger_entry entry;
    uint64_t count;
};

struct neighbours {
    struct connection_owner owner;
    struct neighbour_callbacks callbacks;
    void *context;
    struct door *doors;
    struct listed *listed;
    size_t door_count, listed_count;
    struct list strangers, members; /* connections, the oldest first */
    size_t stranger_count;
    struct map by_host;
    struct ledger senders, outsiders;
    uint64_t ticks, beacon_tick, beacons_sent, refused;
    unsigned references; /* handles and look-ups, and one until it is closed */
    bool closed;
};

static struct neighbours *neighbours_of(const struct connection *connection)
{
    return container_of(connection->owner, struct neighbours, owner);
}

static struct connection *connection_of(struct list *link)
{
    return container_of(link, struct connection, link);
}

static void let_go(struct neighbours *neighbours)
{
    if (--neighbours->references > 0)
        return;
    for (size_t i = 0; i < neighbours->listed_count; i++)
        free(neighbours->listed[i].name);
    ledger_clear(&neighbours->senders);
    ledger_clear(&neighbours->outsiders);
    map_clear(&neighbours->by_host);
    sodium_memzero(&neighbours->owner.keys, sizeof(neighbours->owner.keys));
    free(neighbours->listed);
    free(neighbours->doors);
    free(neighbours);
}

/* `dial` tells what made us call: the number of a listed peer from 1, or a beacon's host. */
static void admit(struct neighbours *neighbours, struct connection *connection, uint64_t dial)
{
    connection->dial = dial;
    neighbours->references++;
    list_append(&neighbours->strangers, &connection->link);
    if (++neighbours->stranger_count <= MOST_STRANGERS)
        return;
    /* A member gets through in a moment, so the one that has waited longest is likely none. */
    list_for_each(link, &neighbours->strangers) {
        if (!connection_of(link)->closing) {
            connection_close(connection_of(link));
            break;
        }
    }
}

static void dial(struct neighbours *neighbours, const union endpoint *address, uint64_t reason)
{
    list_for_each(link, &neighbours->strangers) {
        if (connection_of(link)->dial == reason)
            return;
    }
    if (neighbours->by_host.count < FRAME_MAX_NEIGHBOURS)
        admit(neighbours, connection_dial(&neighbours->owner, address), reason);
}

static void part(struct neighbours *neighbours, const struct connection *connection)
{
    if (map_get(&neighbours->by_host, connection->host) != connection)
        return;
    map_remove(&neighbours->by_host, connection->host);
    if (!neighbours->closed)
        neighbours->callbacks.left(neighbours->context, connection->host);
}

static void on_introduced(struct connection *connection)
{
    struct neighbours *neighbours = neighbours_of(connection);
    struct connection *rival = map_get(&neighbours->by_host, connection->host);

    neighbours->stranger_count--;
    outsiders_forget(&neighbours->outsiders, &connection->address);
    list_remove(&connection->link);
    list_append(&neighbours->members, &connection->link);
    if (connection->dial - 1 < neighbours->listed_count)
        neighbours->listed[connection->dial - 1].host = connection->host;
    if (connection->host == neighbours->owner.self ||
        (rival ? !rival->closing && rival->session.rank <= connection->session.rank
               : neighbours->by_host.count == FRAME_MAX_NEIGHBOURS)) {
        connection_close(connection);
        return;
    }
    /* What was on its way in the rival is lost, so the two hosts meet anew. */
    if (rival) {
        connection_close(rival);
        part(neighbours, rival);
    }
    map_put(&neighbours->by_host, connection->host, connection);
    neighbours->callbacks.joined(neighbours->context, connection->host);
}

static void on_frame(struct connection *connection, const struct frame *frame)
{
    const struct neighbours *neighbours = neighbours_of(connection);

    neighbours->callbacks.frame(neighbours->context, connection->host, frame);
}

static void on_drained(struct connection *connection)
{
    const struct neighbours *neighbours = neighbours_of(connection);

    neighbours->callbacks.drained(neighbours->context);
}

static void on_connection_closed(struct connection *connection)
{
    struct neighbours *neighbours = neighbours_of(connection);

    if (connection->foreign)
        outsiders_note(&neighbours->outsiders, &connection->address, clock_seconds());
    neighbours->refused += connection->refused;
    neighbours->stranger_count -= !connection->host;
    list_remove(&connection->link);
    part(neighbours, connection);
    let_go(neighbours);
}

static void on_caller(uv_stream_t *listener, int status)
{
    struct neighbours *neighbours = listener->data;

    if (status == 0)
        admit(neighbours, connection_accept(&neighbours->owner, listener), 0);
}

static void on_beacon(void *context, const struct beacon *beacon, const union endpoint *from)
{
    struct neighbours *neighbours = context;
    struct beacon_sender *sender =
        beacon ? ledger_touch(&neighbours->senders, beacon->host, 0) : NULL;

    if (!beacon && from)
        outsiders_note(&neighbours->outsiders, from, clock_seconds());
    if (!sender || beacon->count <= sender->count) {
        neighbours->refused += !beacon || beacon->host != neighbours->owner.self;
        return;
    }
    sender->count = beacon->count;
    if (beacon->host != neighbours->owner.self && !map_get(&neighbours->by_host, beacon->host))
        dial(neighbours, from, beacon->host ^ from->any.sa_family);
}

/* A name's addresses take turns. */
static void on_looked_up(uv_getaddrinfo_t *lookup, int status, struct addrinfo *found)
{
    struct listed *listed = container_of(lookup, struct listed, lookup);
    struct neighbours *neighbours = listed->neighbours;
    const struct addrinfo *chosen = found;
    union endpoint address = {0};

    listed->looking = false;
    if (status == 0 && !neighbours->closed) {
        for (unsigned i = listed->tries++ % 16; i > 0; i--)
            chosen = chosen->ai_next ? chosen->ai_next : found;
        memcpy(&address, chosen->ai_addr, MIN(chosen->ai_addrlen, sizeof(address)));
        network_set_port(&address, listed->port);
        dial(neighbours, &address, (uint64_t)(listed - neighbours->listed) + 1);
    }
    uv_freeaddrinfo(found);
    let_go(neighbours);
}

static void call_listed(struct neighbours *neighbours)
{
    const struct addrinfo hints = {.ai_socktype = SOCK_STREAM};

    for (struct listed *listed = neighbours->listed;
         listed < neighbours->listed + neighbours->listed_count; listed++) {
        if (listed->looking ||
            (listed->host == neighbours->owner.self &&
             neighbours->ticks % TICKS_PER_RECHECK != 1) ||
            map_get(&neighbours->by_host, listed->host))
            continue;
        listed->looking = uv_getaddrinfo(neighbours->owner.loop, &listed->lookup, on_looked_up,
                                         listed->name, NULL, &hints) == 0;
        neighbours->references += listed->looking;
    }
}

/* With no address of the user's, a port that is taken gives way to any: beacons tell which. */
static int open_door(struct neighbours *neighbours, struct door *door, const char *address,
                     const struct interface *interface, struct error *error)
{
    union endpoint local = {.v6 = {.sin6_family = AF_INET6, .sin6_port = htons(BEACON_PORT)}};
    int socket = address ? network_parse(address, BEACON_PORT, &local, error) : 0;

    if (socket == 0)
        socket = network_open_door(&local, interface, error);
    if (socket == -EAFNOSUPPORT && !address) {
        local = (union endpoint){.v4 = {.sin_family = AF_INET, .sin_port = htons(BEACON_PORT)}};
        socket = network_open_door(&local, interface, error);
    }
    if (socket == -EADDRINUSE && !address) {
        network_set_port(&local, 0);
        socket = network_open_door(&local, interface, error);
    }
    if (socket < 0)
        return socket;
    door->port = network_port(&local);
    door->listener = memory_new(uv_tcp_t);
    door->listener->data = neighbours;
    neighbours->references++;
    uv_tcp_init(neighbours->owner.loop, door->listener);
    uv_tcp_open(door->listener, socket);
    return 0;
}

static int open_on_interface(struct neighbours *neighbours, struct door *door,
                             const struct interface *interface, struct error *error)
{
    int result = door->shared ? 0 : open_door(neighbours, door, NULL, interface, error);

    if (result == 0)
        result = beacons_open(neighbours->owner.loop, interface, &neighbours->owner.keys, on_beacon,
                              neighbours, &door->beacons, error);
    if (result == 0)
        door->interface = *interface;
    return result;
}

static void start_door(struct door *door)
{
    if (door->listener)
        uv_listen((uv_stream_t *)door->listener, BACKLOG, on_caller);
    if (door->beacons)
        beacons_listen(door->beacons);
}

static void on_door_closed(uv_handle_t *handle)
{
    let_go(handle->data);
    free(handle);
}

static void close_door(struct door *door, bool with_listener)
{
    if (door->listener && with_listener) {
        uv_close((uv_handle_t *)door->listener, on_door_closed);
        door->listener = NULL;
    }
    if (door->beacons)
        beacons_close(door->beacons);
    door->beacons = NULL;
}

static void follow_interface(struct neighbours *neighbours, struct door *door)
{
    struct interface now;
    struct error error;

    if (!network_is_replaced(&door->interface, &now))
        return;
    close_door(door, !door->shared);
    if (open_on_interface(neighbours, door, &now, &error) == 0)
        start_door(door);
}

void neighbours_tick(struct neighbours *neighbours)
{
    uint64_t tick = neighbours->ticks++, phase = tick % TICKS_PER_BEACON;
    double now = clock_seconds();

    neighbours->owner.rest = (unsigned)MAX(neighbours->by_host.count / NEIGHBOURS_PER_SECOND, 1);
    if (phase == 0 && (tick - neighbours->beacon_tick) / TICKS_PER_BEACON >= neighbours->owner.rest)
        neighbours->beacon_tick = tick;
    ledger_expire(&neighbours->outsiders, now);
    for (struct door *door = neighbours->doors; door < neighbours->doors + neighbours->door_count;
         door++) {
        if (phase == 0)
            follow_interface(neighbours, door);
        /* IPv6 follows a little later, and calls only if IPv4 has not got through. */
        if (door->beacons &&
            (tick == neighbours->beacon_tick || tick == neighbours->beacon_tick + 2))
            beacons_send(
                door->beacons, phase != 0,
                &(struct beacon){neighbours->owner.self, ++neighbours->beacons_sent, door->port});
    }
    if (phase == 0)
        call_listed(neighbours);
    list_for_each(link, &neighbours->strangers)
        connection_tick(connection_of(link), now);
    list_for_each(link, &neighbours->members)
        connection_tick(connection_of(link), now);
}

static int open_doors(struct neighbours *neighbours, const struct mobile_config *config,
                      struct error *error)
{
    int result = 0;

    neighbours->door_count = MAX(config->interfaces.count, 1);
    neighbours->doors = memory_zeroed(neighbours->door_count, sizeof(struct door));
    if (config->peer_listen || !config->interfaces.count)
        result = open_door(neighbours, neighbours->doors, config->peer_listen, NULL, error);
    for (size_t i = 0; i < config->interfaces.count && result == 0; i++) {
        struct door *door = &neighbours->doors[i];
        struct interface interface;

        door->shared = config->peer_listen != NULL;
        door->port = neighbours->doors->port;
        result = network_find_interface(config->interfaces.items[i], &interface, error);
        if (result == 0)
            result = open_on_interface(neighbours, door, &interface, error);
    }
    return result;
}

int neighbours_open(uv_loop_t *loop, const struct mobile_config *config,
                    const struct group_keys *keys, uint64_t self,
                    const struct neighbour_callbacks *callbacks, void *context,
                    struct neighbours **opened, struct error *error)
{
    struct neighbours *neighbours = memory_new(struct neighbours);

    *neighbours = (struct neighbours){
        {loop, *keys, self, 1, on_introduced, on_frame, on_drained, on_connection_closed},
        *callbacks,
        context,
        .listed = memory_zeroed(config->peers.count + 1, sizeof(struct listed)),
        .references = 1};
    list_init(&neighbours->strangers);
    list_init(&neighbours->members);
    ledger_init(&neighbours->senders, (struct peer_limit){MOST_BEACON_SENDERS, INFINITY},
                sizeof(struct beacon_sender));
    outsiders_init(&neighbours->outsiders);
    int result = open_doors(neighbours, config, error);

    for (size_t i = 0; i < config->peers.count && result == 0; i++) {
        struct listed *listed = &neighbours->listed[neighbours->listed_count++];

        *listed = (struct listed){neighbours, .port = BEACON_PORT};
        if (network_split(config->peers.items[i], &listed->name, &listed->port, error) < 0)
            result = error_set(error, -EINVAL, "peers=%s: %s", config->peers.items[i], error->text);
    }
    if (result < 0)
        neighbours_close(neighbours);
    else
        *opened = neighbours;
    return result;
}

void neighbours_start(struct neighbours *neighbours)
{
    for (struct door *door = neighbours->doors; door < neighbours->doors + neighbours->door_count;
         door++)
        start_door(door);
    neighbours_tick(neighbours);
}

void neighbours_close(struct neighbours *neighbours)
{
    neighbours->closed = true;
    for (struct door *door = neighbours->doors; door < neighbours->doors + neighbours->door_count;
         door++)
        close_door(door, true);
    for (size_t i = 0; i < neighbours->listed_count; i++)
        if (neighbours->listed[i].looking)
            uv_cancel((uv_req_t *)&neighbours->listed[i].lookup);
    list_for_each(link, &neighbours->strangers)
        connection_close(connection_of(link));
    list_for_each(link, &neighbours->members)
        connection_close(connection_of(link));
    let_go(neighbours);
}

const struct map *neighbours_all(const struct neighbours *neighbours)
{
    return &neighbours->by_host;
}

const struct ledger *neighbours_outsiders(const struct neighbours *neighbours)
{
    return &neighbours->outsiders;
}

uint64_t neighbours_refused(const struct neighbours *neighbours)
{
    return neighbours->refused;
}
