/* One turn of a request with the peers. Private to this folder.
 *
 * It floods a query, and from the replies finds the version and one run of blocks, which it gets
 * from a peer or leaves to the origin. For the next run the request starts over. */
#pragma once

#include "mobile/peer/transfer/transfer.h"

enum peer_fetch_phase {
    PEER_FETCH_UNASKED, /* it waits for neighbours, or for a place among the open queries */
    PEER_FETCH_ASKING,
    PEER_FETCH_ANSWERED,
    PEER_FETCH_CHECKING, /* the origin is asked which version is current */
    PEER_FETCH_GETTING,
    PEER_FETCH_READING, /* this host publishes the file */
    PEER_FETCH_OVER,    /* the request is no longer ours */
};

struct bid {
    uint64_t holder;
    struct peer_version stamp;
    struct offer offer;
};

struct peer_fetch {
    struct list link;
    struct peers *peers;
    struct upstream_request *request;
    enum peer_fetch_phase phase;
    char *path;
    struct wish wish;
    uint64_t query;
    size_t expected, replies;
    struct bid *bids;
    size_t bid_count, bid_capacity;
    struct upstream_request *check;
    struct block_reader *reader;

    /* While getting. */
    uint64_t holder, ticket, next, end, bytes;
    bool following; /* the holder has yet to get the blocks itself */
    double began_at, heard_at;
    struct buffer listing;
};

/* own_files.c */
void own_files_take(struct peer_fetch *fetch);
void own_files_read(struct peer_fetch *fetch);

/* transfer.c. For a bound request. Returns false, having done nothing, if no peer has or is getting
 * the first block; then `*end` is the first block that one does. */
bool transfer_blocks(struct peer_fetch *fetch, bool stored_only, uint64_t *end);
void transfer_listing(struct peer_fetch *fetch, uint64_t holder);
void transfer_abandon(struct peer_fetch *fetch);

/* Whether a holder has lately failed to deliver what this fetch wants. */
bool transfer_shuns(const struct peer_fetch *fetch, uint64_t holder);
