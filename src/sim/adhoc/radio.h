/* The air between simulated peers. It carries each message over the links of the moment, hop by
 * hop, without delay or loss. A host's key is its index. */
#pragma once

#include "mobile/peer/protocol/peer.h"

struct radio;

/* Transmissions so far. A broadcast is one, however many neighbours hear it. */
struct radio_counts {
    uint64_t sent[PEER_TABLE + 1]; /* by kind */
    uint64_t stamps;               /* in the tables */
};

/* `peers` stays the caller's, and is filled in before the first link. */
struct radio *radio_create(struct peer *const *peers, size_t hosts);
void radio_destroy(struct radio *radio);

/* [a * hosts + b] */
const bool *radio_links(const struct radio *radio);
const struct radio_counts *radio_counts(const struct radio *radio);

/* Sets each island[host] to the lowest host that it can reach by any number of hops. */
void radio_islands(const struct radio *radio, size_t *island);

/* Makes a link that is absent or breaks one that is there, and tells the peers at both ends. */
void radio_set_link(struct radio *radio, size_t a, size_t b, bool linked, double now);

/* For the peers' callbacks. These copy the message and deliver nothing yet. */
void radio_send(struct radio *radio, size_t from, size_t to, const struct peer_message *message);
void radio_broadcast(struct radio *radio, size_t from, size_t except,
                     const struct peer_message *message);

/* Delivers what has been sent, and what that provokes, until all is quiet. */
void radio_deliver(struct radio *radio, double now);
