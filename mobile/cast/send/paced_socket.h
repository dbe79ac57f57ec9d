/* A multicast socket that sends at a steady rate. Calls block. */
#pragma once

#include "mobile/common/network.h"

#include <signal.h>
#include <sys/socket.h>

enum { PACED_SOCKET_BATCH = 32 };

struct paced_socket {
    int socket;
    union endpoint group;
    double rate;    /* bytes a second, framing included */
    size_t framing; /* the Ethernet, IP and UDP headers */
    double free_at; /* when what has been sent will have gone, by clock_seconds() */
    const volatile sig_atomic_t *stop; /* the caller's to set; once that is, nothing more is sent */
    int failure;                       /* the errno of the last send that failed, or 0 */
    double failed_at;

    unsigned count;
    size_t bytes;
    struct mmsghdr messages[PACED_SOCKET_BATCH];
    struct iovec pieces[PACED_SOCKET_BATCH][2];
};

int paced_socket_open(struct paced_socket *paced_socket, const union endpoint *group,
                      const struct interface *interface, int hops, double rate,
                      struct error *error);
void paced_socket_close(struct paced_socket *paced_socket);

/* The most in a datagram that fits the MTU. */
size_t paced_socket_packet_bytes(const struct paced_socket *paced_socket, unsigned mtu);

/* The bytes must stay until paced_socket_flush(). What cannot be sent is lost, as on the air. */
void paced_socket_send(void *context, const uint8_t *head, size_t head_length, const uint8_t *body,
                       size_t body_length);
void paced_socket_flush(struct paced_socket *paced_socket);
