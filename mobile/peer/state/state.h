/* What the parts of peer mode share. Private to this folder. Loop thread only.
 *
 * An item of the state machine is an object's key. A version's author is the digest of its
 * validators, so hosts that get the same bytes separately agree on their name. The state machine's
 * callbacks may call neither it nor the engine, so they leave their work to peers_soon(). */
#pragma once

#include "base/heap.h"
#include "base/random.h"
#include "engine/fetch/object_ref.h"
#include "engine/upstream/source.h"
#include "mobile/peer/net/neighbours.h"
#include "mobile/peer/peers.h"
#include "mobile/peer/protocol/ledger.h"
#include "mobile/peer/protocol/topology.h"
#include "origin/throttle.h"
#include "policies/cooperative/counts.h"

/* What this host knows of one file's version, whether or not it has any of it. */
struct known_version {
    uint64_t key;
    struct peer_version stamp;
    int64_t size, modified;
    char *etag;
    bool trusted;
    enum version_kind kind;
    bool gone;           /* the file is known not to exist */
    bool disputed;       /* a report has overtaken it wrongly */
    bool witnessed;      /* this host has seen it at the origin */
    double confirmed_at; /* when it was last known to be current, by peers_now() */
    uint64_t object;     /* the id of the one that has it, or 0 */
    size_t place;        /* in `stored`, if it has an object */
    struct list link;    /* in `bare` if it has none, and is not published here */
    char *path;          /* if it is published here */
    double made_at;      /* likewise */
    uint64_t round;      /* of the scan that last found it */
};

struct versions {
    struct map all;
    struct known_version **stored;
    size_t stored_count, stored_capacity;
    struct list bare; /* the oldest first */
    size_t bare_count;
    struct heap doomed, disputed; /* keys that reports have overtaken, rightly or not */
    bool loaded, changed;
    double saved_at;
    uint64_t invalidations;
};

struct client {
    struct map by_request, by_query, by_ticket;
    struct list fetches;
    struct ledger shunned;
    uint64_t last_ticket, queries, received_bytes;
};

struct server {
    struct list requests, idle_refs;
    size_t request_count, listing_count, idle_count;
    struct throttle throttle;
    uint64_t served_bytes, relayed_bytes;
};

struct peers {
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

    struct versions versions;
    struct client client;
    struct server server;
    struct tentative_log *log;
    struct coop_cache *coop_cache;
    struct replicas *replicas;
    struct publisher *publisher; /* or NULL */
};

/* peers.c */
double peers_now(void);
void peers_soon(struct peers *peers);

/* traffic.c */
extern const struct neighbour_callbacks TRAFFIC_CALLBACKS;
extern const struct peer_callbacks MACHINE_CALLBACKS;
void traffic_send(struct peers *peers, uint64_t neighbour, const struct frame *frame);
void traffic_flood(struct peers *peers, uint64_t except, const struct frame *frame);

/* Sends from this host to `to`, if there is a way. */
void traffic_route(struct peers *peers, uint64_t to, struct frame *frame);

/* The connection that leads to a host, or NULL. */
struct connection *traffic_way_to(const struct peers *peers, uint64_t host);

/* table of versions.c */
void versions_open(struct peers *peers);
void versions_close(struct peers *peers);
void versions_work(struct peers *peers);
void versions_tick(struct peers *peers);
struct known_version *versions_find(const struct peers *peers, uint64_t key);
struct version known_version_get(const struct known_version *known);

/* The stamp of a version that nobody has reported. */
struct peer_version versions_first_stamp(const struct version *version);

/* Makes this the key's version; with NULL, it is gone. The object stays if the digest does. */
struct known_version *versions_set(struct peers *peers, uint64_t key, const struct version *version,
                                   struct peer_version stamp);

/* The same for a version that has replaced the one held `changed` ago, which is reported. */
struct known_version *versions_replace(struct peers *peers, uint64_t key,
                                       const struct version *version, uint64_t least_counter,
                                       struct peer_age changed);

/* It stays for as long as it is published from `path`. */
void versions_publish(struct peers *peers, struct known_version *known, const char *path);
void versions_notice(struct peers *peers, const struct event *event);
bool versions_holds(void *context, uint64_t item, struct peer_copy *copy);
void versions_invalidated(void *context, const struct peer_stamp *stamp);

/* For a version that the origin shows in place of one that was current `unconfirmed` seconds ago:
 * how long ago the change was, at least. */
double versions_time_since_change(const struct event *seen, int64_t old_modified,
                                  double unconfirmed);

/* client.c and transfer.c: this host's requests. */
void client_open(struct peers *peers);
void client_close(struct peers *peers);
void client_take(void *source, struct upstream_request *request, enum upstream_round round);
void client_release(void *source, struct upstream_request *request);
void client_hear_query(struct peers *peers, const struct frame *query);
void client_hear_reply(struct peers *peers, const struct frame *reply);
void client_answered(void *context, const struct peer_answer *answer);
void client_work(struct peers *peers);
void transfer_hear(struct peers *peers, const struct frame *frame);
void transfer_tick(struct peers *peers);

/* The block up to which a request is being supplied by a peer, or 0. */
uint64_t transfer_end(const struct peers *peers, const struct upstream_request *request);

/* offers.c: completes and sends this host's own reply to the query being handled. */
void offers_reply(struct peers *peers, uint64_t neighbour, const struct peer_message *reply);

/* server.c: other hosts' requests. */
void server_open(struct peers *peers);
void server_close(struct peers *peers);
void server_hear(struct peers *peers, const struct frame *frame);
void server_work(struct peers *peers);
void server_tick(struct peers *peers);

/* publisher.c */
int publisher_open(struct peers *peers, struct error *error);
void publisher_close(struct peers *peers);
void publisher_tick(struct peers *peers);
void publisher_take(struct peers *peers, struct upstream_request *request);

/* Looks at one file now, without waiting for the next scan. */
void publisher_refresh(struct peers *peers, uint64_t key);

/* False if there is no such folder. `listing` may be NULL; otherwise the caller clears it. */
bool publisher_list(const struct peers *peers, const char *path, struct listing *listing);

/* As object_ref_read(), for one version. */
int publisher_read(struct peers *peers, uint64_t key, uint64_t digest, uint64_t block, char *out,
                   size_t *length);

/* tentative log.c: tentative reads. */
void tentative_log_open(struct peers *peers);
void tentative_log_close(struct peers *peers);
void tentative_log_tick(struct peers *peers);
void tentative_log_notice(struct peers *peers, const struct event *event);
void tentative_log_settled(void *context, uint64_t item, uint64_t tag, enum peer_verdict verdict);
void tentative_log_report(const struct peers *peers, json_t *report);

/* coop_cache.c: cooperative caching. */
void coop_cache_open(struct peers *peers);
void coop_cache_close(struct peers *peers);
void coop_cache_count(struct peers *peers, uint64_t asker, uint64_t query, uint64_t key,
                      enum coop_outcome outcome);

/* This host's own counted query has found no copy anywhere. */
void coop_cache_note_unheld(struct peers *peers, uint64_t key);

/* Counts a query as answered, and passes that on. `from` is 0 for this host's own. */
void coop_cache_hear_found(struct peers *peers, uint64_t from, const struct frame *found);
void coop_cache_note_transfer(struct peers *peers, uint64_t bytes, double seconds);
void coop_cache_notice(struct peers *peers, const struct event *event);
bool coop_cache_victim(void *source, bool streams, uint64_t *key);
enum opinion coop_cache_admit(void *source, uint64_t key, uint64_t size, uint64_t bytes);

/* replicas.c: placement. */
void replicas_open(struct peers *peers);
void replicas_close(struct peers *peers);
void replicas_tick(struct peers *peers);
void replicas_notice(struct peers *peers, const struct event *event);
void replicas_hear(struct peers *peers, uint64_t from, const struct frame *demands);
json_t *replicas_report(const struct peers *peers);

/* report.c */
void peers_report(void *source, json_t *status);

/* Tells every part of what the origin has shown to a request of peer mode's own. */
void peers_note_probe(struct peers *peers, const char *url, int result,
                      const struct probe_result *found, double delay);
