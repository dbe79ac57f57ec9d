/* A few peers on links that the test makes and breaks. Each has a key far from its index and a
 * clock of its own, hours from the others'. */
#pragma once

#include "base/random.h"
#include "mobile/peer/protocol/peer.h"

enum { RIG_HOSTS = 12, RIG_ITEMS = 100, RIG_QUEUE = 2048, RIG_TAGS = 4096, RIG_UNSETTLED = -1 };

struct rig_host {
    struct rig *rig;
    size_t index;
    struct peer *peer;
    struct peer_copy copies[RIG_ITEMS];
    unsigned answers, observations;
    struct peer_answer answer;   /* the last */
    struct peer_source observed; /* the last */
};

struct rig_packet {
    size_t from, to;
    struct peer_message message;
    struct peer_stamp stamps[PEER_STAMPS_PER_MESSAGE];
};

struct rig {
    struct peer_config config;
    double now;
    double latency;      /* each delivery moves `now` on by this */
    double loss, echoes; /* the chance that a packet is dropped, or arrives twice */
    struct random random;
    struct rig_host hosts[RIG_HOSTS];
    bool linked[RIG_HOSTS][RIG_HOSTS];
    unsigned sent[PEER_TABLE + 1]; /* packets, by kind */
    int verdicts[RIG_TAGS];
    size_t head, tail;
    struct rig_packet queue[RIG_QUEUE];
};

/* Keys rise with the index. */
uint64_t rig_key(size_t host);
double rig_clock(const struct rig *rig, size_t host);

struct rig *rig_create(struct peer_config config);
void rig_destroy(struct rig *rig);

/* Replaces a host's peer with a new one that has no links. Its copies stay. */
void rig_restart(struct rig *rig, size_t host, uint32_t incarnation);

void rig_deliver(struct rig *rig);
void rig_cut(struct rig *rig, size_t a, size_t b);

/* These deliver all that follows. */
void rig_link(struct rig *rig, size_t a, size_t b);
void rig_chain(struct rig *rig, size_t first, size_t last);
void rig_wait(struct rig *rig, double seconds);
struct peer_version rig_update(struct rig *rig, size_t host, uint64_t item);
const struct peer_answer *rig_query(struct rig *rig, size_t host, uint64_t item);

void rig_give(struct rig *rig, size_t host, uint64_t item, struct peer_version version);
bool rig_holds(const struct rig *rig, size_t host, uint64_t item);
