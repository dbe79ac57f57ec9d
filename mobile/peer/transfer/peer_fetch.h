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
    PEER_FETCH_PUT_OFF,  /* it will ask again, when its parent has got that far */
    PEER_FETCH_GETTING,
    PEER_FETCH_READING, /* this host publishes the file */
    PEER_FETCH_OVER,    /* the request is no longer ours */
};

/* What a host offers of a block, the better first. Of two hosts that are about to ask the origin,
 * the one with the lower number does. */
enum tier { TIER_HAS, TIER_COMING, TIER_ASKING, TIER_NONE };

struct bid {
    uint64_t holder;
    struct peer_version stamp;
    struct offer offer;
    bool is_reply; /* and not inferred from the host's own query */
};

struct peer_fetch {
    struct list link;
    struct peers *peers;
    struct upstream_request *request;
    enum peer_fetch_phase phase;
    char *path;
    struct wish wish;
    uint64_t query;
    double asked_at, again_at;
    size_t expected, replies;
    struct crowd crowd;
    struct bid *bids;
    size_t bid_count, bid_capacity;
    struct upstream_request *check;
    struct block_reader *reader;

    /* While getting. */
    uint64_t holder, ticket, next, end, bytes;
    enum tier tier;           /* the worst in the run */
    uint64_t awaited;         /* of a run that the holder has; no other tells of its speed */
    uint64_t received_before; /* speeds_received() when it began */
    double began_at, heard_at;
    struct buffer listing;
};

/* choice.c. `bit` counts blocks from the first that was wished for. */
enum tier choice_tier(const struct peer_fetch *fetch, const struct bid *bid, uint64_t bit);

/* NULL if the origin is to be asked. */
const struct bid *choice_make(const struct peer_fetch *fetch, uint64_t bit, enum tier worst);

/* The time that peers are given for `bytes`; INFINITY if the origin is not to take their place. */
double choice_origin_seconds(const struct peer_fetch *fetch, uint64_t bytes);

/* Whether the host is too slow to be used now, or so good that no other need be waited for. */
bool choice_passes_over(const struct peer_fetch *fetch, uint64_t holder);
bool choice_is_unbeatable(const struct peer_fetch *fetch, const struct bid *bid);

/* Whether to wait for the parent, in the place of `chosen`, which may be NULL. */
bool choice_awaits_parent(const struct peer_fetch *fetch, const struct bid *chosen);

/* Whether a transfer that goes at `rate` should move to another source. */
bool choice_is_outpaced(const struct peer_fetch *fetch, double rate, double now);

/* Lets more be in flight while this host reads in a crowd. */
void choice_widen_readahead(struct peers *peers);

/* shares.c */
void shares_take_next(struct peers *peers);
/* Another host has the share already, which will therefore come down the chain. Returns whether the
 * request has ended. */
bool shares_drop(const struct peer_fetch *fetch);
bool shares_include(const struct peers *peers, const struct upstream_request *request);

/* own_files.c */
void own_files_take(struct peer_fetch *fetch);
void own_files_read(struct peer_fetch *fetch);

/* transfer.c. For a bound request. Returns false, having done nothing, if no peer has or is getting
 * the first block; then `*end` is the first block that one does. */
bool transfer_blocks(struct peer_fetch *fetch, bool stored_only, uint64_t *end);
void transfer_listing(struct peer_fetch *fetch, uint64_t holder);
void transfer_abandon(struct peer_fetch *fetch);

/* Whether a holder has lately failed to deliver what this fetch wants next; or anything at all. */
bool transfer_shuns(const struct peer_fetch *fetch, uint64_t holder);
bool transfer_shuns_host(const struct peer_fetch *fetch, uint64_t holder);
