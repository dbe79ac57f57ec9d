/* Addresses, interfaces and multicast sockets, for IPv4 and IPv6 alike. */
#pragma once

#include "base/error.h"

#include <net/if.h>
#include <netinet/in.h>
#include <stdbool.h>
#include <stdint.h>

union endpoint {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

struct endpoint_text {
    char text[INET6_ADDRSTRLEN + 10];
};

struct interface {
    char name[IF_NAMESIZE];
    unsigned index, mtu;
};

/* Splits "HOST:PORT" or "[IPV6]:PORT". The port may be left out if `*port` is not 0. The caller
 * frees the host. */
int network_split(const char *text, char **host, uint16_t *port, struct error *error);

/* The same for a numeric address. `port` is the default, or 0. */
int network_parse(const char *text, uint16_t port, union endpoint *endpoint, struct error *error);
int network_parse_group(const char *text, union endpoint *group, struct error *error);

socklen_t network_length(const union endpoint *endpoint);
uint16_t network_port(const union endpoint *endpoint);
void network_set_port(union endpoint *endpoint, uint16_t port);
struct endpoint_text network_format(const union endpoint *endpoint);
struct endpoint_text network_format_host(const union endpoint *endpoint);

int network_find_interface(const char *name, struct interface *interface, struct error *error);

/* Whether the name now belongs to another interface, as after replugging. `now` is then that. */
bool network_is_replaced(const struct interface *interface, struct interface *now);

/* Each returns a UDP socket or a negative errno. The first sends to the group through that
 * interface alone; the second hears only that group, on it or, if NULL, where the routes say. */
int network_open_sender(const union endpoint *group, const struct interface *interface, int hops,
                        struct error *error);
int network_open_listener(const union endpoint *group, const struct interface *interface,
                          struct error *error);

/* Returns a listening TCP socket or a negative errno, and fills in the port if that was 0. With an
 * interface, it takes calls through that alone. */
int network_open_door(union endpoint *local, const struct interface *interface,
                      struct error *error);
