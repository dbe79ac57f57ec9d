/* What the parts of a peer share. Private to this folder. */
#pragma once

#include "mobile/peer/protocol/ledger.h"

#include <math.h>

/* One of this host's open queries or audits. Its id, modulo PEER_MAX_QUESTIONS, is its place. */
struct question {
    enum peer_message_kind kind;
    uint64_t id;
    double asked;
    bool thorough;             /* see peer_canvass() */
    struct peer_answer answer; /* an audit uses only the item */
};

struct peer {
    struct peer_config config;
    struct peer_callbacks callbacks;
    void *context;
    size_t neighbour_count;
    uint64_t neighbours[PEER_MAX_NEIGHBOURS];

    struct ledger askers, stamps, history;

    struct ledger doubts; /* the log by item, in the order of their next audits */
    struct list log;      /* the log by time */
    size_t log_count;

    uint64_t serial;
    uint64_t open; /* a bit for each place in `questions` */
    struct question questions[PEER_MAX_QUESTIONS];
};

static inline bool peer_is_neighbour(const struct peer *peer, uint64_t host)
{
    for (size_t i = 0; i < peer->neighbour_count; i++)
        if (peer->neighbours[i] == host)
            return true;
    return false;
}

/* Passes on what came from a neighbour, or from this host, if there is anyone else to hear it. */
static inline void peer_spread(struct peer *peer, uint64_t from, const struct peer_message *message)
{
    if (peer->neighbour_count > (from == peer->config.self ? 0U : 1U))
        peer->callbacks.broadcast(peer->context, from, message);
}

static inline bool peer_age_is_valid(struct peer_age age)
{
    return age.least >= 0 && age.least < INFINITY && age.least <= age.most;
}

/* A finding that only says how lately the version was still current leaves later accesses open. */
static inline bool peer_finding_is_final(struct peer_age ended)
{
    return ended.least > 0 || ended.most == 0 || ended.most == INFINITY;
}

/* relay.c: other hosts' questions on their way out, and the answers on their way back. */
void relay_init(struct peer *peer);
void relay_question(struct peer *peer, uint64_t from, const struct peer_message *message,
                    double now);
void relay_answer(struct peer *peer, uint64_t from, const struct peer_message *message, double now);

/* question.c: this host's own questions. */
bool question_audit(struct peer *peer, uint64_t item, struct peer_version version, double now);
void question_receive_answer(struct peer *peer, uint64_t from, const struct peer_message *message,
                             double now);
void question_expire(struct peer *peer, double now);

static inline bool peer_is_denial(const struct peer_message *reply)
{
    return reply->search.version.counter == 0;
}

static inline struct peer_source peer_source_of(uint64_t from, const struct peer_message *reply)
{
    return (struct peer_source){reply->search.holder,
                                from,
                                reply->hops,
                                {reply->search.version, .original = reply->search.original}};
}

/* invalidation.c: the timestamp table, and the history of this host's originals. */
void invalidation_init(struct peer *peer);
void invalidation_meet(struct peer *peer, uint64_t neighbour, double now);
void invalidation_learn(struct peer *peer, uint64_t from, const struct peer_stamp *stamp,
                        unsigned hops, double now);
void invalidation_compare(struct peer *peer, uint64_t from, const struct peer_table *table,
                          double now);

/* Says when a version stopped being current. False if this host is not the one to say. */
bool invalidation_testify(const struct peer *peer, uint64_t item, struct peer_version version,
                          double now, struct peer_age *ended);

/* tentative.c: the log. */
void tentative_init(struct peer *peer);
void tentative_clear(struct peer *peer);
void tentative_tick(struct peer *peer, double now);

/* The item's owner, or the author of a logged version, is in reach: audit at the next tick. */
void tentative_hasten(struct peer *peer, uint64_t item);
void tentative_meet(struct peer *peer, uint64_t neighbour);

/* Applies a finding that the owner made at some moment between `asked` and `now`. */
void tentative_settle(struct peer *peer, const struct peer_search *finding, double asked,
                      double now);
