/* What the parts of peer mode share. Private to this folder. Loop thread only.
 *
 * An item of the state machine is an object's key. A version's author is the digest of its
 * validators, so hosts that get the same bytes separately agree on their name. The state machine's
 * callbacks may call neither it nor the engine, so they leave their work to swarm_soon(). */
#pragma once

#include "base/heap.h"
#include "base/random.h"
#include "engine/fetch/loan.h"
#include "engine/upstream/source.h"
#include "mobile/peer/net/neighbours.h"
#include "mobile/peer/protocol/ledger.h"
#include "mobile/peer/protocol/topology.h"
#include "mobile/peer/swarm.h"
#include "origin/throttle.h"
#include "policies/cooperative/counts.h"

/* The author of a file's absence; the digests of versions are odd. */
enum { GONE = 2 };

/* What this host knows of one file's version, whether or not it has any of it. */
struct holding {
    uint64_t key;
    struct peer_version stamp;
    int64_t size, modified;
    char *etag;
    bool trusted;
    bool disputed;       /* a report has overtaken it wrongly */
    bool witnessed;      /* this host has seen it at the origin */
    double confirmed_at; /* when it was last known to be current, by swarm_now() */
    uint64_t object;     /* the id of the one that has it, or 0 */
    size_t place;        /* in `stored`, if it has an object */
    struct list link;    /* in `bare` if it has none, and is not published here */
    char *path;          /* if it is published here */
    double made_at;      /* likewise */
    uint64_t round;      /* of the scan that last found it */
};

struct holdings {
    struct map all;
    struct holding **stored;
    size_t stored_count, stored_capacity;
    struct list bare; /* the oldest first */
    size_t bare_count;
    struct heap doomed, disputed; /* keys that reports have overtaken, rightly or not */
    bool loaded, changed;
    double saved_at;
    uint64_t invalidations;
};

struct asker {
    struct map by_order, by_query, by_ticket;
    struct list errands;
    struct ledger shunned;
    uint64_t last_ticket, queries, received_bytes;
};

struct server {
    struct list requests, idle_loans;
    size_t request_count, listing_count, idle_count;
    struct throttle throttle;
    uint64_t served_bytes, relayed_bytes;
};

struct swarm {
    struct engine *engine;
    const struct mobile_config *config;
    uint64_t self;
    bool shares;
    double started_at, met_at;
    struct random random;
    struct neighbours *neighbours;
    struct topology topology;
    struct peer *peer;
    const struct frame *carrying; /* whose wish or offer goes with the message being handled */
    uv_timer_t timer;
    uv_idle_t idle;
    unsigned open_handles;

    struct holdings holdings;
    struct asker asker;
    struct server server;
    struct journal *journal;
    struct market *market;
    struct replicas *replicas;
    struct publisher *publisher; /* or NULL */
};

/* swarm.c */
double swarm_now(void);
void swarm_soon(struct swarm *swarm);

/* traffic.c */
extern const struct neighbour_callbacks TRAFFIC_CALLBACKS;
extern const struct peer_callbacks MACHINE_CALLBACKS;
void traffic_send(struct swarm *swarm, uint64_t neighbour, const struct frame *frame);
void traffic_flood(struct swarm *swarm, uint64_t except, const struct frame *frame);

/* Sends from this host to `to`, if there is a way. */
void traffic_route(struct swarm *swarm, uint64_t to, struct frame *frame);

/* The connection that leads to a host, or NULL. */
struct connection *traffic_way_to(const struct swarm *swarm, uint64_t host);

/* holdings.c */
void holdings_open(struct swarm *swarm);
void holdings_close(struct swarm *swarm);
void holdings_work(struct swarm *swarm);
void holdings_tick(struct swarm *swarm);
struct holding *holdings_find(const struct swarm *swarm, uint64_t key);
struct version holding_version(const struct holding *holding);

/* The stamp of a version that nobody has reported. */
struct peer_version holdings_first_stamp(const struct version *version);

/* Makes this the key's version; with NULL, it is gone. The object stays if the digest does. */
struct holding *holdings_set(struct swarm *swarm, uint64_t key, const struct version *version,
                             struct peer_version stamp);

/* The same for a version that has replaced the one held `changed` ago, which is reported. */
struct holding *holdings_replace(struct swarm *swarm, uint64_t key, const struct version *version,
                                 uint64_t least_counter, struct peer_age changed);

/* It stays for as long as it is published from `path`. */
void holdings_publish(struct swarm *swarm, struct holding *holding, const char *path);
void holdings_notice(struct swarm *swarm, const struct event *event);
bool holdings_holds(void *context, uint64_t item, struct peer_copy *copy);
void holdings_invalidated(void *context, const struct peer_stamp *stamp);

/* For a version that the origin shows in place of one that was current `unconfirmed` seconds ago:
 * how long ago the change was, at least. */
double holdings_time_since_change(const struct event *seen, int64_t old_modified,
                                  double unconfirmed);

/* asker.c and transfer.c: this host's orders. */
void asker_open(struct swarm *swarm);
void asker_close(struct swarm *swarm);
void asker_take(void *source, struct order *order, enum order_round round);
void asker_release(void *source, struct order *order);
void asker_hear_query(struct swarm *swarm, const struct frame *query);
void asker_hear_reply(struct swarm *swarm, const struct frame *reply);
void asker_answered(void *context, const struct peer_answer *answer);
void asker_work(struct swarm *swarm);
void transfer_hear(struct swarm *swarm, const struct frame *frame);
void transfer_tick(struct swarm *swarm);

/* The block up to which an order is being supplied by a peer, or 0. */
uint64_t transfer_end(const struct swarm *swarm, const struct order *order);

/* offers.c: completes and sends this host's own reply to the query being handled. */
void offers_reply(struct swarm *swarm, uint64_t neighbour, const struct peer_message *reply);

/* server.c: other hosts' requests. */
void server_open(struct swarm *swarm);
void server_close(struct swarm *swarm);
void server_hear(struct swarm *swarm, const struct frame *frame);
void server_work(struct swarm *swarm);
void server_tick(struct swarm *swarm);

/* publisher.c */
int publisher_open(struct swarm *swarm, struct error *error);
void publisher_close(struct swarm *swarm);
void publisher_tick(struct swarm *swarm);
void publisher_take(struct swarm *swarm, struct order *order);

/* Looks at one file now, without waiting for the next scan. */
void publisher_refresh(struct swarm *swarm, uint64_t key);

/* False if there is no such folder. `listing` may be NULL; otherwise the caller clears it. */
bool publisher_list(const struct swarm *swarm, const char *path, struct listing *listing);

/* As loan_read(), for one version. */
int publisher_read(struct swarm *swarm, uint64_t key, uint64_t digest, uint64_t block, char *out,
                   size_t *length);

/* journal.c: tentative reads. */
void journal_open(struct swarm *swarm);
void journal_close(struct swarm *swarm);
void journal_tick(struct swarm *swarm);
void journal_notice(struct swarm *swarm, const struct event *event);
void journal_settled(void *context, uint64_t item, uint64_t tag, enum peer_verdict verdict);
void journal_report(const struct swarm *swarm, json_t *report);

/* market.c: cooperative caching. */
void market_open(struct swarm *swarm);
void market_close(struct swarm *swarm);
void market_count(struct swarm *swarm, uint64_t asker, uint64_t query, uint64_t key,
                  enum coop_outcome outcome);

/* This host's own counted query has found no copy anywhere. */
void market_note_unheld(struct swarm *swarm, uint64_t key);

/* Counts a query as answered, and passes that on. `from` is 0 for this host's own. */
void market_hear_found(struct swarm *swarm, uint64_t from, const struct frame *found);
void market_note_transfer(struct swarm *swarm, uint64_t bytes, double seconds);
void market_notice(struct swarm *swarm, const struct event *event);
bool market_victim(void *source, bool streams, uint64_t *key);
enum opinion market_admit(void *source, uint64_t key, uint64_t size, uint64_t bytes);

/* replicas.c: placement. */
void replicas_open(struct swarm *swarm);
void replicas_close(struct swarm *swarm);
void replicas_tick(struct swarm *swarm);
void replicas_notice(struct swarm *swarm, const struct event *event);
void replicas_hear(struct swarm *swarm, uint64_t from, const struct frame *demands);
json_t *replicas_report(const struct swarm *swarm);

/* report.c */
void swarm_report(void *source, json_t *status);

/* Tells every part of what the origin has shown to a request of peer mode's own. */
void swarm_note_probe(struct swarm *swarm, const char *url, int result,
                      const struct probe_result *found, double delay);
