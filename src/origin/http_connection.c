#include "origin/http_connection.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "origin/tcp_counts.h"

#include <linux/sockios.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>
#include <uv.h>

/* 0 if the descriptor is not a socket's. */
static ino_t inode_of(int socket)
{
    struct stat status;

    return fstat(socket, &status) == 0 && S_ISSOCK(status.st_mode) ? status.st_ino : 0;
}

void http_connections_forget_closed(struct http_connections *connections)
{
    list_for_each(link, &connections->all) {
        struct http_connection *connection = http_connection_of(link);

        if (!connection->adopted && inode_of(connection->socket) != connection->inode) {
            list_remove(link);
            free(connection);
        }
    }
}

struct http_connection *http_connection_open(struct http_connections *connections,
                                             const struct curl_sockaddr *peer)
{
    int opened = socket(peer->family, peer->socktype | SOCK_CLOEXEC, peer->protocol);

    if (opened < 0)
        return NULL;
    struct http_connection *connection = memory_new(struct http_connection);

    *connection = (struct http_connection){.id = ++connections->last_id,
                                           .socket = opened,
                                           .inode = inode_of(opened),
                                           .heard_at = clock_seconds()};
    memcpy(&connection->peer, &peer->addr, MIN(peer->addrlen, sizeof(connection->peer)));
    list_append(connections->all.next, &connection->link);
    return connection;
}

void http_connection_meter(const struct http_connections *connections,
                           struct http_connection *connection)
{
    uint64_t bytes = excess(tcp_received(connection->socket), connection->counted);

    connection->counted += bytes;
    if (bytes)
        connections->observer->spent(connections->observer->context, bytes, 0);
}

void http_connection_prepay(const struct http_connections *connections,
                            struct http_connection *connection, uint64_t bytes)
{
    connection->counted += bytes;
    connections->observer->spent(connections->observer->context, bytes, 0);
}

void http_connections_meter(const struct http_connections *connections)
{
    list_for_each(link, &connections->all)
        http_connection_meter(connections, http_connection_of(link));
}

/* What is on its way when a connection closes never arrives, but is paid for. That may be all of a
 * range, since those are sized to the link, or a window's worth of a longer reply. */
static uint64_t bytes_cut_off(const struct http_connection *connection)
{
    uint64_t missing =
        excess(connection->reply_start + connection->reply_length, connection->counted);

    return connection->reply_is_range ? missing
                                      : MIN(missing, tcp_receive_buffer(connection->socket));
}

int http_connection_close(void *connections, curl_socket_t socket)
{
    const struct origin_observer *observer = ((struct http_connections *)connections)->observer;
    struct http_connection *connection = http_connection_by_socket(connections, socket);

    if (connection) {
        http_connection_meter(connections, connection);
        observer->spent(observer->context, bytes_cut_off(connection), 0);
        list_remove(&connection->link);
    }
    free(connection);
    return close(socket);
}

struct http_connection *http_connection_by_id(const struct http_connections *connections,
                                              uint64_t id)
{
    list_for_each(link, &connections->all)
        if (http_connection_of(link)->id == id)
            return http_connection_of(link);
    return NULL;
}

struct http_connection *http_connection_by_socket(const struct http_connections *connections,
                                                  int socket)
{
    list_for_each(link, &connections->all)
        if (http_connection_of(link)->socket == socket)
            return http_connection_of(link);
    return NULL;
}

/* One end of a socket. The address is empty if it is not an IP one. */
struct end {
    char address[INET6_ADDRSTRLEN];
    int port;
};

static struct end end_of(const struct sockaddr_storage *address)
{
    /* The port has the same place in both families. */
    struct end end = {.port = ntohs(((const struct sockaddr_in *)address)->sin_port)};

    uv_ip_name((const struct sockaddr *)address, end.address, sizeof(end.address));
    return end;
}

static struct end local_end(int socket)
{
    struct sockaddr_storage address;
    socklen_t length = sizeof(address);

    memset(&address, 0, sizeof(address));
    getsockname(socket, (struct sockaddr *)&address, &length);
    return end_of(&address);
}

struct http_connection *http_connection_by_ends(const struct http_connections *connections,
                                                int local_port, const char *peer_address)
{
    list_for_each(link, &connections->all) {
        struct http_connection *connection = http_connection_of(link);

        if (!connection->shut && local_end(connection->socket).port == local_port &&
            strcmp(end_of(&connection->peer).address, peer_address) == 0)
            return connection;
    }
    return NULL;
}

bool http_connection_is_acknowledged(const struct http_connection *connection)
{
    int waiting = 0;

    return ioctl(connection->socket, SIOCOUTQ, &waiting) < 0 || waiting == 0;
}

/* Connecting a datagram socket chooses a route and sends nothing. With no route there is nothing
 * better to move to, and the old one may come back. */
bool http_connection_is_misrouted(const struct http_connection *connection)
{
    int trial = socket(connection->peer.ss_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);

    if (trial < 0)
        return false;
    bool misrouted =
        connect(trial, (const struct sockaddr *)&connection->peer, sizeof(connection->peer)) == 0 &&
        strcmp(local_end(trial).address, local_end(connection->socket).address) != 0;

    close(trial);
    return misrouted;
}

void http_connections_shut_condemned(struct http_connections *connections)
{
    list_for_each(link, &connections->all) {
        struct http_connection *connection = http_connection_of(link);

        if (connection->condemned && !connection->shut)
            shutdown(connection->socket, SHUT_RDWR);
        connection->shut = connection->condemned;
    }
}

unsigned http_connections_count(const struct http_connections *connections)
{
    unsigned count = 0;

    list_for_each(link, &connections->all)
        count += !http_connection_of(link)->shut;
    return count;
}
