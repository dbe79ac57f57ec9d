/* A multicast socket that sends at a steady rate. Calls block. */
#pragma once

#include "mobile/common/network.h"

#include <signal.h>
#include <sys/socket.h>

enum { OUTLET_BATCH = 32 };

struct outlet {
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
    struct mmsghdr messages[OUTLET_BATCH];
    struct iovec pieces[OUTLET_BATCH][2];
};

int outlet_open(struct outlet *outlet, const union endpoint *group,
                const struct interface *interface, int hops, double rate, struct error *error);
void outlet_close(struct outlet *outlet);

/* The most in a datagram that fits the MTU. */
size_t outlet_packet_bytes(const struct outlet *outlet, unsigned mtu);

/* The bytes must stay until outlet_flush(). What cannot be sent is lost, as on the air. */
void outlet_send(void *context, const uint8_t *head, size_t head_length, const uint8_t *body,
                 size_t body_length);
void outlet_flush(struct outlet *outlet);
