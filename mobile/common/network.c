#include "mobile/common/network.h"

#include "base/text.h"
#include "base/units.h"

#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

int network_split(const char *text, char **host, uint16_t *port, struct error *error)
{
    bool bracketed = *text == '[';
    size_t length = strcspn(text + bracketed, bracketed ? "]" : ":");
    const char *rest = text + bracketed + length;
    uint64_t number = *port;

    rest += bracketed && *rest;
    if (!length || (*rest ? *rest != ':' || strchr(rest + 1, ':') : !*port))
        return error_set(error, -EINVAL, "expected ADDR:PORT, with an IPv6 address in brackets");
    if (*rest && units_parse_count(rest + 1, 1, UINT16_MAX, &number, error) < 0)
        return error_set(error, -EINVAL, "the port: %s", error->text);
    *port = (uint16_t)number;
    *host = text_format("%.*s", (int)length, text + bracketed);
    return 0;
}

int network_parse(const char *text, uint16_t port, union endpoint *endpoint, struct error *error)
{
    struct addrinfo hints = {.ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_DGRAM}, *found = NULL;
    char *host = NULL;
    int result = network_split(text, &host, &port, error);

    if (result == 0 && getaddrinfo(host, NULL, &hints, &found) != 0)
        result = error_set(error, -EINVAL, "not an IPv4 or IPv6 address");
    if (found) {
        memcpy(endpoint, found->ai_addr, found->ai_addrlen);
        network_set_port(endpoint, port);
        freeaddrinfo(found);
    }
    free(host);
    return result;
}

int network_parse_group(const char *text, union endpoint *group, struct error *error)
{
    int result = network_parse(text, 0, group, error);

    if (result == 0 &&
        !(group->any.sa_family == AF_INET ? IN_MULTICAST(ntohl(group->v4.sin_addr.s_addr))
                                          : IN6_IS_ADDR_MULTICAST(&group->v6.sin6_addr)))
        return error_set(
            error, -EINVAL,
            "not a multicast group (use one like 239.255.76.1:7600 or [ff12::76]:7600)");
    return result;
}

socklen_t network_length(const union endpoint *endpoint)
{
    return endpoint->any.sa_family == AF_INET ? sizeof(endpoint->v4) : sizeof(endpoint->v6);
}

uint16_t network_port(const union endpoint *endpoint)
{
    return ntohs(endpoint->any.sa_family == AF_INET ? endpoint->v4.sin_port
                                                    : endpoint->v6.sin6_port);
}

void network_set_port(union endpoint *endpoint, uint16_t port)
{
    *(endpoint->any.sa_family == AF_INET ? &endpoint->v4.sin_port : &endpoint->v6.sin6_port) =
        htons(port);
}

struct endpoint_text network_format_host(const union endpoint *endpoint)
{
    const struct in6_addr *v6 = &endpoint->v6.sin6_addr;
    struct endpoint_text shown = {""};

    if (endpoint->any.sa_family == AF_INET)
        inet_ntop(AF_INET, &endpoint->v4.sin_addr, shown.text, sizeof(shown.text));
    else if (IN6_IS_ADDR_V4MAPPED(v6))
        inet_ntop(AF_INET, &v6->s6_addr32[3], shown.text, sizeof(shown.text));
    else
        inet_ntop(AF_INET6, v6, shown.text, sizeof(shown.text));
    return shown;
}

struct endpoint_text network_format(const union endpoint *endpoint)
{
    struct endpoint_text host = network_format_host(endpoint), shown;

    snprintf(shown.text, sizeof(shown.text), strchr(host.text, ':') ? "[%.46s]:%hu" : "%.46s:%hu",
             host.text, network_port(endpoint));
    return shown;
}

int network_find_interface(const char *name, struct interface *interface, struct error *error)
{
    struct ifreq request = {0};

    interface->index = strlen(name) < IF_NAMESIZE ? if_nametoindex(name) : 0;
    if (!interface->index)
        return error_set(error, -ENODEV, "%s: no such interface (see ip link)", name);
    int probe = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);

    snprintf(interface->name, sizeof(interface->name), "%s", name);
    snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
    int result = probe < 0 || ioctl(probe, SIOCGIFMTU, &request) != 0
                     ? error_set(error, -errno, "%s: %s", name, strerror(errno))
                     : 0;

    interface->mtu = (unsigned)request.ifr_mtu;
    if (probe >= 0)
        close(probe);
    return result;
}

bool network_is_replaced(const struct interface *interface, struct interface *now)
{
    struct error error;

    return interface->index && network_find_interface(interface->name, now, &error) == 0 &&
           now->index != interface->index;
}

static bool set(int socket, int level, int name, int value)
{
    return setsockopt(socket, level, name, &value, sizeof(value)) == 0;
}

static int refuse(int socket, const char *action, const union endpoint *group,
                  const struct interface *interface, struct error *error)
{
    int code = errno;

    if (socket >= 0)
        close(socket);
    return error_set(error, -code, "cannot %s %s%s%s: %s%s", action, network_format(group).text,
                     interface ? " on " : "", interface ? interface->name : "", strerror(code),
                     code == ENODEV && !interface ? " (name an interface with iface)" : "");
}

int network_open_sender(const union endpoint *group, const struct interface *interface, int hops,
                        struct error *error)
{
    struct ip_mreqn way = {.imr_ifindex = (int)interface->index};
    int sender = socket(group->any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    bool ready = sender >= 0;

    if (group->any.sa_family == AF_INET)
        ready = ready && setsockopt(sender, IPPROTO_IP, IP_MULTICAST_IF, &way, sizeof(way)) == 0 &&
                set(sender, IPPROTO_IP, IP_MULTICAST_TTL, hops) &&
                set(sender, IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DO);
    else
        ready = ready && set(sender, IPPROTO_IPV6, IPV6_MULTICAST_IF, way.imr_ifindex) &&
                set(sender, IPPROTO_IPV6, IPV6_MULTICAST_HOPS, hops) &&
                set(sender, IPPROTO_IPV6, IPV6_DONTFRAG, 1);
    return ready ? sender : refuse(sender, "send to", group, interface, error);
}

int network_open_listener(const union endpoint *group, const struct interface *interface,
                          struct error *error)
{
    struct group_req membership = {.gr_interface = interface ? interface->index : 0};
    bool v4 = group->any.sa_family == AF_INET;
    union endpoint local = *group;
    int listener = socket(group->any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

    memcpy(&membership.gr_group, group, network_length(group));
    if (!v4 && interface)
        local.v6.sin6_scope_id = interface->index;
    /* Old kernels keep this for root; the membership then does most of the same. */
    if (interface && listener >= 0)
        setsockopt(listener, SOL_SOCKET, SO_BINDTODEVICE, interface->name,
                   (socklen_t)strlen(interface->name));
    if (listener < 0 || !set(listener, SOL_SOCKET, SO_REUSEADDR, 1) ||
        (v4 && !set(listener, IPPROTO_IP, IP_MULTICAST_ALL, 0)) ||
        bind(listener, &local.any, network_length(&local)) != 0 ||
        setsockopt(listener, v4 ? IPPROTO_IP : IPPROTO_IPV6, MCAST_JOIN_GROUP, &membership,
                   sizeof(membership)) != 0)
        return refuse(listener, "listen to", group, interface, error);
    return listener;
}

int network_open_door(union endpoint *local, const struct interface *interface, struct error *error)
{
    int door = socket(local->any.sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    socklen_t length = network_length(local);

    if (door < 0 || !set(door, SOL_SOCKET, SO_REUSEADDR, 1) ||
        (local->any.sa_family == AF_INET6 && !set(door, IPPROTO_IPV6, IPV6_V6ONLY, 0)) ||
        (interface && setsockopt(door, SOL_SOCKET, SO_BINDTODEVICE, interface->name,
                                 (socklen_t)strlen(interface->name)) != 0) ||
        bind(door, &local->any, length) != 0 || listen(door, 1) != 0 ||
        getsockname(door, &local->any, &length) != 0)
        return refuse(door, "listen on", local, interface, error);
    return door;
}
