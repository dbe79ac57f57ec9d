/* One turn of an order with the peers. Private to asker.c and transfer.c.
 *
 * It floods a query, and from the replies finds the version and one run of blocks, which it gets
 * from a peer or leaves to the origin. For the next run the order starts over. */
#pragma once

#include "mobile/peer/state/state.h"

enum errand_phase {
    ERRAND_UNASKED, /* it waits for neighbours, or for a place among the open queries */
    ERRAND_ASKING,
    ERRAND_ANSWERED,
    ERRAND_CHECKING, /* the origin is asked which version is current */
    ERRAND_GETTING,
    ERRAND_OVER, /* the order is no longer ours */
};

struct bid {
    uint64_t holder;
    struct peer_version stamp;
    struct offer offer;
};

struct errand {
    struct list link;
    struct swarm *swarm;
    struct order *order;
    enum errand_phase phase;
    char *path;
    struct wish wish;
    uint64_t query;
    size_t expected, replies;
    struct bid *bids;
    size_t bid_count, bid_capacity;
    struct request *check;

    /* While getting. */
    uint64_t holder, ticket, next, end, bytes;
    bool following; /* the holder has yet to get the blocks itself */
    double began_at, heard_at;
    struct buffer listing;
};

/* Whether the origin is of no use to this order. */
bool errand_is_stranded(const struct errand *errand);

/* Leaves the order to the other sources and the origin. */
void errand_pass(struct errand *errand);

/* For a bound order. Returns false, having done nothing, if no peer has or is getting the first
 * block; then `*end` is the first block that one does. */
bool transfer_blocks(struct errand *errand, bool stored_only, uint64_t *end);
void transfer_listing(struct errand *errand, uint64_t holder);
void transfer_abandon(struct errand *errand);

/* Whether a holder has lately failed to deliver what this errand wants. */
bool transfer_shuns(const struct errand *errand, uint64_t holder);
