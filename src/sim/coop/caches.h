/* Every peer's cache, and what each has counted. The decisions are those of policies/cooperative/;
 * this lays their state out so that a flood touches one run of memory. Time is in slots. */
#pragma once

#include "policies/cooperative/value.h"
#include "sim/coop/flood.h"

struct caches_config {
    size_t peers, items, capacity; /* the capacity of each peer is at most `items` */
    /* The peers take turns to join this many groups, from 1 to `items`. Each group's ranking of
     * the items starts further along than the last one's. */
    size_t tastes;
    const double *access_rates; /* by rank; must outlive the caches */
    double download;
    struct coop_config policy;
};

struct caches;

/* Each cache starts with the items that PIX picks. */
struct caches *caches_create(const struct caches_config *config);
void caches_destroy(struct caches *caches);

/* The item that has this rank, from 0, in the peer's taste. */
size_t caches_item_at_rank(const struct caches *caches, size_t peer, size_t rank);

/* The set of peers that have the item. */
const uint64_t *caches_holders(const struct caches *caches, size_t item);

/* Tells each peer that heard a query for the item what became of it. */
void caches_count(struct caches *caches, size_t item, const struct flood_outcome *outcome);

/* To be called a warm-up's length after each offer of the item, before that slot's own offer. */
void caches_end_warm_up(struct caches *caches, size_t item, double now);

/* The item is on the air. Returns how many peers took it. `now` never goes back. */
size_t caches_offer(struct caches *caches, size_t item, double now);
