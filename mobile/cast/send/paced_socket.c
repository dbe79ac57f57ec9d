#include "mobile/cast/send/paced_socket.h"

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

int paced_socket_open(struct paced_socket *paced_socket, const union endpoint *group,
                      const struct interface *interface, int hops, double rate, struct error *error)
{
    *paced_socket = (struct paced_socket){
        .socket = network_open_sender(group, interface, hops, error),
        .group = *group,
        .rate = rate,
        .framing = ETHERNET_BYTES + (group->any.sa_family == AF_INET ? IPV4_BYTES : IPV6_BYTES) +
                   UDP_BYTES,
        .free_at = clock_seconds(),
    };
    return paced_socket->socket < 0 ? paced_socket->socket : 0;
}

void paced_socket_close(struct paced_socket *paced_socket)
{
    close(paced_socket->socket);
}

size_t paced_socket_packet_bytes(const struct paced_socket *paced_socket, unsigned mtu)
{
    return mtu + ETHERNET_BYTES - paced_socket->framing;
}

static void note_failure(struct paced_socket *paced_socket, int failure)
{
    double now = clock_seconds();

    if (failure != paced_socket->failure || now > paced_socket->failed_at + QUIET_SECONDS)
        log_warning("cannot send to %s: %s; going on", network_format(&paced_socket->group).text,
                    strerror(failure));
    paced_socket->failure = failure;
    paced_socket->failed_at = now;
}

void paced_socket_flush(struct paced_socket *paced_socket)
{
    double now = clock_seconds();

    if (*paced_socket->stop)
        paced_socket->count = 0;
    if (paced_socket->free_at > now && paced_socket->count)
        usleep((useconds_t)((paced_socket->free_at - now) * 1e6));
    paced_socket->free_at = fmax(paced_socket->free_at, now - CATCH_UP_SECONDS) +
                            (double)paced_socket->bytes / paced_socket->rate;
    for (unsigned done = 0; done < paced_socket->count;) {
        int sent = sendmmsg(paced_socket->socket, paced_socket->messages + done,
                            paced_socket->count - done, 0);

        /* A full queue or a firewall has dropped one packet, and the next may do better. */
        if (sent <= 0 && errno != ENOBUFS && errno != EPERM && errno != EINTR)
            note_failure(paced_socket, errno);
        done += sent > 0 ? (unsigned)sent : 1;
    }
    paced_socket->count = 0;
    paced_socket->bytes = 0;
}

void paced_socket_send(void *context, const uint8_t *head, size_t head_length, const uint8_t *body,
                       size_t body_length)
{
    struct paced_socket *paced_socket = context;
    struct iovec *pieces = paced_socket->pieces[paced_socket->count];

    pieces[0] = (struct iovec){(void *)head, head_length};
    pieces[1] = (struct iovec){(void *)body, body_length};
    paced_socket->messages[paced_socket->count++].msg_hdr =
        (struct msghdr){.msg_name = &paced_socket->group,
                        .msg_namelen = network_length(&paced_socket->group),
                        .msg_iov = pieces,
                        .msg_iovlen = 2};
    paced_socket->bytes += paced_socket->framing + head_length + body_length;
    if (paced_socket->count == PACED_SOCKET_BATCH ||
        (double)paced_socket->bytes >= paced_socket->rate * BATCH_SECONDS)
        paced_socket_flush(paced_socket);
}
