/* One host's side of the peer protocol, as a state machine: messages and the time go in, and
 * messages and news come out through callbacks. The caller owns the links and the data. A read is
 *
 *     peer_query(peer, item, ...);           later, `answered` lists the sources, best first
 *     (the caller fetches from one)
 *     peer_log_tentative(peer, item, ...);   unless the original vouched for that version
 *     peer_may_keep(peer, item, version);    before the copy is stored as a replica
 *
 * 1. Each query ends in exactly one `answered`, and each logged access in exactly one `settled`,
 *    unless the peer is destroyed first.
 * 2. Messages may be lost, repeated or late. That can cost a source or delay an invalidation or a
 *    verdict, but never makes a verdict wrong.
 * 3. Every table has a limit and a lifetime, and a full one drops its oldest entry.
 * 4. `now` is in seconds on the caller's own clock, which never goes back and runs on while the
 *    machine sleeps. It is never sent.
 * 5. Callbacks must not call the peer, and what they are handed is only lent.
 *
 * No I/O, no clock, no global state. One thread at a time. */
#pragma once

#include "mobile/peer/protocol/message.h"

enum {
    PEER_MAX_NEIGHBOURS = 256,
    PEER_MAX_QUESTIONS = 64, /* open at once; audits take at most half */
    PEER_MAX_SOURCES = 8,    /* the best are kept */
};

struct peer;

enum peer_invalidation {
    PEER_UB, /* Update Broadcast: an owner floods a report of each update */
    PEER_CR, /* Connection Rebroadcast: new neighbours also flood what only the other knew */
};

struct peer_limit {
    size_t entries;  /* 1 or more */
    double lifetime; /* seconds; may be INFINITY */
};

struct peer_config {
    uint64_t self;
    enum peer_invalidation invalidation;
    unsigned ttl;       /* of this host's questions, 1 to PEER_MAX_HOPS */
    double patience;    /* seconds that a question stays open */
    double audit_every; /* seconds between tries to reach an item's owner */
    double drift;       /* the most that two clocks' rates differ by, as a fraction */
    /* Random at each start, so that answers meant for an earlier run are not taken for this one's.
     */
    uint32_t incarnation;
    /* A host that lacks the item replies too, with a zeroed version, so that an asker who knows
     * the network need not wait. */
    bool denies;
    /* Versions with the same author are the same bytes, whatever their counters. */
    bool authors_name_bytes;

    struct peer_limit askers;  /* other hosts whose questions' paths are remembered */
    struct peer_limit stamps;  /* the timestamp table */
    struct peer_limit history; /* replaced versions of this host's originals */
    struct peer_limit log;     /* tentative accesses; one that is dropped settles as unknown */
};

struct peer_copy {
    struct peer_version version;
    bool original; /* this host owns the item, and vouches that the version is current */

    /* For an original. One that is only a view of a server's was last seen to be current
     * `unconfirmed` seconds ago; for any other that is 0. It has existed for at least `age`. */
    double unconfirmed, age;
};

struct peer_source {
    uint64_t holder;
    uint64_t via;  /* the neighbour that leads there */
    unsigned hops; /* 0 for this host's own copy */
    struct peer_copy copy;
};

/* The original comes first, then replicas from the newest, and of equals the nearest. */
struct peer_answer {
    uint64_t item, tag;
    size_t count;
    struct peer_source sources[PEER_MAX_SOURCES];
};

enum peer_verdict {
    PEER_GOOD,    /* the version was current when it was read */
    PEER_STALE,   /* it had been replaced: roll back */
    PEER_UNKNOWN, /* the owner cannot tell, or was not reached in time */
};

/* A tentative access, as the caller saves it. */
struct peer_access {
    uint64_t item, tag;
    struct peer_version version;
    struct peer_age age;
};

struct peer_callbacks {
    void (*send)(void *context, uint64_t neighbour, const struct peer_message *message);
    /* To every neighbour but `except`, which is this host if there is none to leave out. */
    void (*broadcast)(void *context, uint64_t except, const struct peer_message *message);
    /* Whether this host has the item. Fills in `copy` if so. */
    bool (*holds)(void *context, uint64_t item, struct peer_copy *copy);
    /* The copy that this host has is out of date, even if it was the original. Discard it. */
    void (*invalidated)(void *context, const struct peer_stamp *newer);
    void (*answered)(void *context, const struct peer_answer *answer);
    void (*settled)(void *context, uint64_t item, uint64_t tag, enum peer_verdict verdict);
    /* May be NULL. A reply is passing through on its way to `asker`. */
    void (*observed)(void *context, uint64_t asker, uint64_t item,
                     const struct peer_source *source);
};

/* The methods' names by their number, then NULL. */
const char *peer_invalidation_name(size_t index);

/* CR, 8 hops, half a second's patience, an audit every 30 s, a drift of 0.1%, and
 *
 *     askers    1,024 for 10 s        history   16,384 for 30 days
 *     stamps   16,384 for 7 days      log       65,536 for 30 days */
struct peer_config peer_defaults(uint64_t self);

struct peer *peer_create(const struct peer_config *config, const struct peer_callbacks *callbacks,
                         void *context);
void peer_destroy(struct peer *peer);

/* Returns 0, -EEXIST, -EINVAL for this host itself, or -ENOSPC at PEER_MAX_NEIGHBOURS. */
int peer_join(struct peer *peer, uint64_t neighbour, double now);

/* Harmless if it is not a neighbour. */
void peer_leave(struct peer *peer, uint64_t neighbour);

/* Returns 0, -EBADMSG, or -ENOTCONN if `from` has not joined. One end of a link can notice it
 * before the other, so join a new sender first, or its timestamp table is lost. */
int peer_receive(struct peer *peer, uint64_t from, const struct peer_message *message, double now);

/* Ends overdue questions, starts audits and ages the tables. Call it a few times a `patience`. */
void peer_tick(struct peer *peer, double now);

/* Looks for the item, here and on other hosts. The answer carries `tag`, and comes as soon as the
 * original is found, which may be within this call, or else when patience runs out.
 * Returns 0 and sets `*id`, or -EBUSY if too many questions are open. */
int peer_query(struct peer *peer, uint64_t item, uint64_t tag, double now, uint64_t *id);

/* The same, but it asks the others whatever this host has, and stays open when an original replies.
 * Its tag is its id. */
int peer_canvass(struct peer *peer, uint64_t item, double now, uint64_t *id);

/* Ends a query now, with the replies so far. Harmless if it has ended. */
void peer_conclude(struct peer *peer, uint64_t id);

/* Makes and reports the item's next version. Call it while `holds` still gives the old copy, and
 * then hold the result as the original. The data changed within the last `within` seconds: 0 for
 * this host's own write, or the time since it last found the old copy at the origin (INFINITY if
 * it never did). */
struct peer_version peer_update(struct peer *peer, uint64_t item, double within, double now);

/* The same for a version with its own author and a counter of at least `proposed`'s, which came
 * `changed` ago. If it is the bytes held, under a higher number, that is when they were last seen
 * to be current. */
struct peer_version peer_replace(struct peer *peer, uint64_t item, struct peer_version proposed,
                                 struct peer_age changed, double now);

/* The newest version that has been reported; zeroed if none has. */
struct peer_stamp peer_newest(const struct peer *peer, uint64_t item, double now);

/* Reports a version that was made before this peer was created, such as that of an original after
 * a restart. The stamp's age must not be more than the truth. */
void peer_recall(struct peer *peer, const struct peer_stamp *stamp, double now);

/* Whether a fetched copy is newer than the one held, if any, and not known to be out of date. */
bool peer_may_keep(const struct peer *peer, uint64_t item, struct peer_version version);

/* Logs a read of a replica that was served just now. `tag` comes back with the verdict. */
void peer_log_tentative(struct peer *peer, uint64_t item, struct peer_version version, uint64_t tag,
                        double now);

/* Applies what a server said, at some moment from `asked` on, of when a version was replaced. */
void peer_settle(struct peer *peer, uint64_t item, struct peer_version version,
                 struct peer_age ended, double asked, double now);

/* More hosts are in reach: audits everything at the next tick. */
void peer_hasten_audits(struct peer *peer);

/* The unsettled accesses, in the order logged. The caller frees the array. */
struct peer_access *peer_save_log(const struct peer *peer, double now, size_t *count);

/* Logs saved accesses again. `pause` is the time since they were saved, as closely as the caller
 * knows it: the wider it is, the more verdicts are unknown.
 * Returns 0, or -EINVAL with nothing restored if an age makes no sense. */
int peer_restore_log(struct peer *peer, const struct peer_access *accesses, size_t count,
                     struct peer_age pause, double now);
