/* The world of `sim adhoc`: hosts that roam a square, each running a peer, and that update their
 * originals and read one another's.
 *
 * Movement, updates and accesses depend on the seed alone, so every policy meets the same ones. */
#pragma once

#include "mobile/peer/protocol/peer.h"
#include "policies/placement/placement.h"

struct roaming;

/* Time is in steps. Item j, from 0, belongs to host j modulo `hosts`. */
struct roaming_config {
    enum placement_method placement;
    enum peer_invalidation invalidation;
    size_t hosts, items;
    double side, range, speed; /* `speed` is at most `side` */
    uint64_t cache;            /* replicas a host */
    uint64_t period;           /* between relocations */
    double update_interval;    /* the mean for one item */
    double access_rate, access_slope;
    /* One access in this many is run and counted. Of the others, only those that might bring the
     * reader a newer replica are run, so the replicas are the same whatever it is. */
    uint64_t sample;
    unsigned ttl;
    size_t log_size;
    uint64_t seed;
};

struct roaming_totals {
    uint64_t refills; /* accesses, sampled or not, that brought the reader a newer replica */
    /* Of the sample, as they truly were, whether or not the reader has found out. */
    uint64_t accesses, successes, tentative, stale;
    uint64_t verdicts[PEER_UNKNOWN + 1]; /* as the readers' logs settled them */
    uint64_t wrong_verdicts;
    /* Transmissions times fields. */
    uint64_t invalidation_traffic, table_traffic;
    uint64_t access_traffic; /* of the sample */
};

/* The chance that a host reads the item in one step. */
double roaming_frequency(const struct roaming_config *config, size_t item);

struct roaming *roaming_create(const struct roaming_config *config);
void roaming_destroy(struct roaming *world);
void roaming_step(struct roaming *world);
struct roaming_totals roaming_totals(const struct roaming *world);
