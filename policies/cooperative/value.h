/* Cooperative caching (Maeda, Uchida, Hara and Nishio, section 4.2): an item's value is the waiting
 * that a copy here saves this peer and those around it, per unit of time.
 *
 * 1. Times are in any one unit, such as slots or seconds, and rates are per that unit.
 * 2. Values are never negative.
 * 3. There is no table here. The caller keeps a `struct coop_item` for each item it follows, under
 *    its own keys and within its own bound, and knows which are cached. Dropping an uncached item's
 *    struct loses only what was learned about that item. */
#pragma once

#include "policies/cooperative/counts.h"

#include <stdbool.h>

struct coop_config {
    double warm_up;      /* T: how long a new copy is valued by the failures that preceded it */
    double alpha_memory; /* x: the weight of the old alpha in the new, from 0 to 1 */
    /* Rates are taken over at least this long, so that one early query is no flood. Above 0. */
    double shortest_span;
    /* Equation 5 takes F from before the item was cached. As printed it takes the F counted since,
     * but a peer that holds a whole item answers every query for it, so alpha would stay at 1. */
    bool alpha_from_prior;
};

/* What the caller knows or has measured about one item at one peer. */
struct coop_costs {
    double access_rate; /* P: this peer's own requests */
    double wait;        /* with no peer's help: half the broadcast period, or the origin's time */
    double download;    /* l: from a peer */
};

struct coop_item {
    struct coop_counts counts;
    double since;         /* when the counts began: the last admission or eviction */
    float prior_failures; /* the rate of F before the last admission */
    float alpha;          /* the share of F that a copy here is expected to turn into C */
};

/* An item of which nothing is known. It may be cached already. */
struct coop_item coop_item_new(double now);

/* What caching an absent item would gain: equation 3. */
double coop_absent_value(const struct coop_config *config, const struct coop_item *item,
                         const struct coop_costs *costs, double now);

/* What evicting a cached item would lose: equation 4 during the warm-up, then equation 2. */
double coop_cached_value(const struct coop_config *config, const struct coop_item *item,
                         const struct coop_costs *costs, double now);

/* Values change all the time, so a queue of victims is better ordered by this: a bound that
 * coop_cached_value() does not go below, whatever is counted, while the costs stay the same. It
 * holds to the end of the warm-up if `now` is within that, and otherwise to `until`. */
double coop_cached_floor(const struct coop_config *config, const struct coop_item *item,
                         const struct coop_costs *costs, double now, double until);

/* The item has entered the cache. Restarts its counts. */
void coop_item_admitted(const struct coop_config *config, struct coop_item *item, double now);

/* The item has left the cache. Updates alpha by equation 5, and restarts its counts. */
void coop_item_evicted(const struct coop_config *config, struct coop_item *item, double now);

/* PIX, the selfish baseline (equation 1): a peer keeps the items for which this is highest. */
static inline double coop_pix_value(double access_rate, double period)
{
    return access_rate * period;
}
