/* What a host in peer mode knows, which transfer/ and policy/ build on. Loop thread only.
 *
 * An item of the state machine is an object's key. A version's author is the digest of its
 * validators, so hosts that get the same bytes separately agree on their name. The state machine's
 * callbacks may call neither it nor the engine, so they defer what they need of them to `work`. */
#pragma once

#include "base/clock.h"
#include "base/heap.h"
#include "base/random.h"
#include "engine/fetch/object_ref.h"
#include "engine/fetch/open_object.h"
#include "engine/file/files.h"
#include "engine/upstream/answer.h"
#include "mobile/peer/net/neighbours.h"
#include "mobile/peer/protocol/ledger.h"
#include "mobile/peer/protocol/topology.h"
#include "policies/cooperative/value.h"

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
    double confirmed_at; /* when it was last known to be current, by clock_boot_seconds() */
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

/* How often the group has asked for a file, and with what outcome. */
struct counted_file {
    struct ledger_entry entry;
    struct coop_item item;
    bool guest; /* see coop_cache.c */
};

/* The clock is the number of opens known of, here and at other hosts, so rates are shares of the
 * group's work and no constant depends on how busy the group is. */
struct demand_counts {
    struct ledger files, queries;
    double clock, own_opens;
    double peer_seconds, peer_bytes; /* of recent transfers */
};

struct peers {
    const struct layers *engine;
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
    struct deferred work;
    unsigned open_handles;

    struct versions versions;
    struct demand_counts demand;
    struct tentative_log *log;
    struct publisher *publisher; /* or NULL */

    /* The higher layers' own. */
    struct client *client;
    struct server *server;
    struct replicas *replicas;
};

/* routing.c: sending frames. */
void routing_send(struct peers *peers, uint64_t neighbour, const struct frame *frame);
void routing_flood(struct peers *peers, uint64_t except, const struct frame *frame);

/* Sends on towards its `to`, if there is a way. */
void routing_forward(struct peers *peers, const struct frame *frame);

/* The same from this host. */
void routing_route(struct peers *peers, uint64_t to, struct frame *frame);

/* The connection that leads to a host, or NULL. */
struct connection *routing_way_to(const struct peers *peers, uint64_t host);

/* versions.c */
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

/* publisher.c */
int publisher_open(struct peers *peers, struct error *error);
void publisher_close(struct peers *peers);
void publisher_tick(struct peers *peers);

/* Looks at one file now, without waiting for the next scan. */
void publisher_refresh(struct peers *peers, uint64_t key);

/* False if there is no such folder. `listing` may be NULL; otherwise the caller clears it. */
bool publisher_list(const struct peers *peers, const char *path, struct listing *listing);

/* As object_ref_read(), for one version. `*reader` starts as NULL, and the caller closes it. */
int publisher_read(struct peers *peers, struct block_reader **reader, uint64_t key, uint64_t digest,
                   uint64_t block, const char **bytes);

/* tentative_log.c: tentative reads. */
void tentative_log_open(struct peers *peers);
void tentative_log_close(struct peers *peers);
void tentative_log_tick(struct peers *peers);
void tentative_log_notice(struct peers *peers, const struct event *event);
void tentative_log_settled(void *context, uint64_t item, uint64_t tag, enum peer_verdict verdict);
void tentative_log_report(const struct peers *peers, json_t *report);

/* Tells the log and the versions of what a server has shown to a request of peer mode's own. */
void tentative_log_note_answer(struct peers *peers, const char *url, int result,
                               const struct upstream_answer *found, double delay);

/* demand.c: the group's queries, counted for cooperative caching. */
void demand_open(struct peers *peers);
void demand_close(struct peers *peers);
struct counted_file *demand_of(struct demand_counts *demand, uint64_t key);
void demand_count(struct peers *peers, uint64_t asker, uint64_t query, uint64_t key,
                  enum coop_outcome outcome);

/* This host's own counted query has found no copy anywhere. */
void demand_note_unheld(struct peers *peers, uint64_t key);

/* Counts a query as answered, and passes that on. `from` is 0 for this host's own. */
void demand_hear_found(struct peers *peers, uint64_t from, const struct frame *found);
void demand_note_transfer(struct peers *peers, uint64_t bytes, double seconds);
