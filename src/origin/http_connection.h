/* The sockets that libcurl has open for us, busy or idle.
 *
 * libcurl offers no way to look at its pool or to empty it. So we open and close its sockets, and
 * shut down one that is dead, which libcurl then discards when it next looks at it. Times are
 * clock_seconds(). Private to src/origin. */
#pragma once

#include "base/list.h"
#include "origin/origin.h"

#include <curl/curl.h>
#include <stdint.h>
#include <sys/types.h>

struct http_connection {
    struct list link;
    uint64_t id; /* never 0 and never used again, so an attempt can outlive its connection */
    int socket;
    ino_t inode; /* the socket's, which tells it from a later one of that number */
    struct sockaddr_storage peer;
    bool established; /* its TCP handshake has been answered */
    bool adopted;     /* libcurl has sent a request on it, and so will tell us when it closes */
    bool condemned;   /* it is to be shut down, once its attempts have been ended */
    bool shut;        /* and that has been done */
    double heard_at;  /* when anything last came, or it was opened */
    uint64_t counted; /* the bytes received that the observer has been told of */
    uint64_t due;     /* what that comes to, at least, once all the ranges asked for have arrived */
    /* Of its last HTTP/1.1 reply: `counted` at its start, its length, and whether it is a range. */
    uint64_t reply_start, reply_length;
    bool reply_is_range;
    bool held_back; /* its buffer has been set; see metering.c */
};

struct http_connections {
    struct list all; /* the newest first */
    uint64_t last_id;
    const struct origin_observer *observer;
};

/* NULL, with errno, if there is no socket to be had. */
struct http_connection *http_connection_open(struct http_connections *connections,
                                             const struct curl_sockaddr *peer);

/* As CURLOPT_CLOSESOCKETFUNCTION. */
int http_connection_close(void *connections, curl_socket_t socket);

/* Tell the observer what has arrived since it was last told. Closing does so too. */
void http_connection_meter(const struct http_connections *connections,
                           struct http_connection *connection);
void http_connections_meter(const struct http_connections *connections);

/* Tells it of bytes that are still to come, and are then not told of again. */
void http_connection_prepay(const struct http_connections *connections,
                            struct http_connection *connection, uint64_t bytes);

/* After libcurl has run, since it closes a socket that it has not adopted without a word. */
void http_connections_forget_closed(struct http_connections *connections);

/* Each returns NULL if there is none. */
struct http_connection *http_connection_by_id(const struct http_connections *connections,
                                              uint64_t id);
struct http_connection *http_connection_by_socket(const struct http_connections *connections,
                                                  int socket);
struct http_connection *http_connection_by_ends(const struct http_connections *connections,
                                                int local_port, const char *peer_address);

/* Whether the other end's TCP has acknowledged all that was sent. */
bool http_connection_is_acknowledged(const struct http_connection *connection);

/* Whether a new connection to the same peer would leave from another address. */
bool http_connection_is_misrouted(const struct http_connection *connection);

void http_connections_shut_condemned(struct http_connections *connections);

/* Those that have not been shut down. */
unsigned http_connections_count(const struct http_connections *connections);

static inline struct http_connection *http_connection_of(struct list *link)
{
    return container_of(link, struct http_connection, link);
}
