#include "mobile/cast/send/outlet.h"

#include "base/clock.h"
#include "base/log.h"

#include <errno.h>
#include <math.h>
#include <string.h>
#include <unistd.h>

enum { ETHERNET_BYTES = 14, IPV4_BYTES = 20, IPV6_BYTES = 40, UDP_BYTES = 8 };

/* Packets go in batches of this long. After a delay, so much lost time is made up at most: more
 * would be a burst that overruns the receivers. */
static const double BATCH_SECONDS = 0.001, CATCH_UP_SECONDS = 0.02;

/* A failure is reported again only after this long without it. */
static const double QUIET_SECONDS = 10;

int outlet_open(struct outlet *outlet, const union endpoint *group,
                const struct interface *interface, int hops, double rate, struct error *error)
{
    *outlet = (struct outlet){
        .socket = network_open_sender(group, interface, hops, error),
        .group = *group,
        .rate = rate,
        .framing = ETHERNET_BYTES + (group->any.sa_family == AF_INET ? IPV4_BYTES : IPV6_BYTES) +
                   UDP_BYTES,
        .free_at = clock_seconds(),
    };
    return outlet->socket < 0 ? outlet->socket : 0;
}

void outlet_close(struct outlet *outlet)
{
    close(outlet->socket);
}

size_t outlet_packet_bytes(const struct outlet *outlet, unsigned mtu)
{
    return mtu + ETHERNET_BYTES - outlet->framing;
}

static void note_failure(struct outlet *outlet, int failure)
{
    double now = clock_seconds();

    if (failure != outlet->failure || now > outlet->failed_at + QUIET_SECONDS)
        log_warning("cannot send to %s: %s; going on", network_format(&outlet->group).text,
                    strerror(failure));
    outlet->failure = failure;
    outlet->failed_at = now;
}

void outlet_flush(struct outlet *outlet)
{
    double now = clock_seconds();

    if (*outlet->stop)
        outlet->count = 0;
    if (outlet->free_at > now && outlet->count)
        usleep((useconds_t)((outlet->free_at - now) * 1e6));
    outlet->free_at =
        fmax(outlet->free_at, now - CATCH_UP_SECONDS) + (double)outlet->bytes / outlet->rate;
    for (unsigned done = 0; done < outlet->count;) {
        int sent = sendmmsg(outlet->socket, outlet->messages + done, outlet->count - done, 0);

        /* A full queue or a firewall has dropped one packet, and the next may do better. */
        if (sent <= 0 && errno != ENOBUFS && errno != EPERM && errno != EINTR)
            note_failure(outlet, errno);
        done += sent > 0 ? (unsigned)sent : 1;
    }
    outlet->count = 0;
    outlet->bytes = 0;
}

void outlet_send(void *context, const uint8_t *head, size_t head_length, const uint8_t *body,
                 size_t body_length)
{
    struct outlet *outlet = context;
    struct iovec *pieces = outlet->pieces[outlet->count];

    pieces[0] = (struct iovec){(void *)head, head_length};
    pieces[1] = (struct iovec){(void *)body, body_length};
    outlet->messages[outlet->count++].msg_hdr =
        (struct msghdr){.msg_name = &outlet->group,
                        .msg_namelen = network_length(&outlet->group),
                        .msg_iov = pieces,
                        .msg_iovlen = 2};
    outlet->bytes += outlet->framing + head_length + body_length;
    if (outlet->count == OUTLET_BATCH || (double)outlet->bytes >= outlet->rate * BATCH_SECONDS)
        outlet_flush(outlet);
}
