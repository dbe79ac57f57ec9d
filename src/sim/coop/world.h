/* The cooperative caching paper's world: a server broadcasts every item once a cycle, one a slot,
 * to peers that can also download from one another.
 *
 * An item is received at the start of its slot and requests come in the middle, so the mean wait
 * for the broadcast is half a cycle. The warm-up is a whole number of slots. The graph, the
 * programme and the requests of a slot depend on the seed and not on the policy. */
#pragma once

#include "sim/coop/caches.h"

struct coop_world_config {
    bool cooperative;            /* otherwise PIX, whose caches never change */
    struct caches_config caches; /* but for the access rates, which the world supplies */
    double top_degree, degree_exponent;
    double request_rate, zipf;
    unsigned ttl;
    uint64_t seed;
};

struct coop_totals {
    uint64_t local, from_peers, from_broadcast; /* requests, by what served them */
    uint64_t messages, replacements;
    double response; /* in slots */
};

struct coop_world;

struct coop_world *coop_world_create(const struct coop_world_config *config);
void coop_world_destroy(struct coop_world *world);

/* Runs one slot and adds what happened to `totals`. Slots come in rising order. */
void coop_world_run_slot(struct coop_world *world, uint64_t slot, struct coop_totals *totals);
