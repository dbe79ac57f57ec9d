/* Blocks and listings between hosts: what this host asks for, and what it serves. Loop thread
 * only. */
#pragma once

#include "mobile/peer/state/state.h"
#include "mobile/peer/transfer/crowds.h"
#include "mobile/peer/transfer/speeds.h"
#include "origin/throttle.h"

struct client {
    struct map by_request, by_query, by_ticket;
    struct list fetches;
    struct ledger shunned;
    struct crowds crowds;
    struct speeds speeds;
    unsigned lanes; /* see choice_widen_readahead() */
    struct {
        uint64_t key, first; /* the file, and the part's first block */
    } share;                 /* the last that it took; see shares.c */
    double moved_at;         /* when blocks were last asked for, or came */
    uint64_t last_ticket, queries, received_bytes;
};

struct server {
    struct list requests, idle_refs;
    size_t request_count, listing_count, idle_count;
    struct throttle throttle;
    uint64_t served_bytes, relayed_bytes;
};

/* client.c and transfer.c: this host's requests. */
void client_open(struct peers *peers);
void client_close(struct peers *peers);
void client_take(void *source, struct upstream_request *request);
void client_release(void *source, struct upstream_request *request);
void client_hear_query(struct peers *peers, const struct frame *query);
void client_hear_reply(struct peers *peers, const struct frame *reply);
void client_answered(void *context, const struct peer_answer *answer);
void client_work(struct peers *peers);
void transfer_hear(struct peers *peers, const struct frame *frame);
void transfer_tick(struct peers *peers);

/* Whether a peer is supplying the request. */
bool transfer_is_under_way(const struct peers *peers, const struct upstream_request *request);

/* The block up to which a request is being supplied by a peer that has the blocks, or is itself
 * being supplied in that way or by the origin; or 0. */
uint64_t transfer_assured_end(const struct peers *peers, const struct upstream_request *request);

/* offers.c: completes and sends this host's own reply to the query being handled. */
void offers_reply(struct peers *peers, uint64_t neighbour, const struct peer_message *reply);

/* server.c: other hosts' requests. */
void server_open(struct peers *peers);
void server_close(struct peers *peers);
void server_hear(struct peers *peers, const struct frame *frame);
void server_work(struct peers *peers);
void server_tick(struct peers *peers);

/* As in struct offer. */
bool server_is_busy(const struct peers *peers, uint64_t except);

/* Whether another host has asked for some of these blocks of the file. */
bool server_is_followed(const struct peers *peers, uint64_t key, const struct wish *wish);
