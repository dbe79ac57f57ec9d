/* What to keep of a repeating broadcast, decided as each item goes by.
 *
 * The caller supplies the schedule and the access model, and stores the items. A policy values
 * them, and the items of least value a byte make way for a better one.
 *
 * 1. Items are numbered from 0. Times are in any one unit, and `now` never goes back.
 * 2. An admission never takes the bytes held past the capacity.
 * 3. An item that fits in the free room is always admitted.
 * 4. A broadcast need not be offered: one that is lost or damaged just passes.
 *
 * No I/O, clock or global state. One thread at a time. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* One way in which a request is followed by another. */
struct broadcast_link {
    uint32_t item;      /* requested next */
    double probability; /* that it is */
    /* The time from being served to that request is triangular, from think - spread to think +
     * spread. A standard deviation s is a spread of s * sqrt(6). A spread may be 0, and one
     * above `think` counts as `think`. */
    double think, spread;
};

struct broadcast_item {
    uint64_t size;
    double phase, period; /* it can be had at phase + n * period, for every whole n; period > 0 */
    double probability;   /* its share of all requests */
    /* Most probable first, and no item twice. What their probabilities lack of 1 is the chance
     * of a request that they do not predict. */
    const struct broadcast_link *links;
    size_t link_count;
};

/* The caller's, with all that it points to. It must outlive the cache, and every number in it is
 * finite. Between calls:
 *
 * 1. Probabilities, links and think times may change or move. Policies may act on some of the old
 *    ones until broadcast_refresh(), so a learner can call that now and then.
 * 2. A change of phase or period needs broadcast_refresh() at once.
 * 3. The count is fixed. For another catalogue, make another cache and broadcast_hold() what is
 *    stored. */
struct broadcast_model {
    const struct broadcast_item *items;
    uint32_t count;
    double mean_think; /* over all requests; above 0 */
};

struct broadcast_config {
    size_t policy; /* an index of broadcast_policy_name() */
    uint64_t capacity;
    /* With more residents than this, a victim is the worst of this many drawn at random, so that
     * the cost of an offer does not grow with the cache. 0 always compares them all. */
    uint32_t sample;
    uint64_t seed; /* for samples and ties */
};

/* What became of an offer. `victims` is the cache's, and lasts until its next offer. */
struct broadcast_verdict {
    bool admitted; /* false too for an item already held */
    const uint32_t *victims;
    size_t victim_count;
};

struct broadcast;

/* The names, then NULL. */
const char *broadcast_policy_name(size_t index);

/* An empty cache. */
struct broadcast *broadcast_create(const struct broadcast_config *config,
                                   const struct broadcast_model *model, double now);
void broadcast_destroy(struct broadcast *cache);

/* Takes in a changed schedule or access model. It visits every item. */
void broadcast_refresh(struct broadcast *cache, double now);

/* The reader asked for `item`, and has it at `served`: now on a hit, later on a miss. Call it
 * again if the item comes at another time than expected. */
void broadcast_request(struct broadcast *cache, uint32_t item, double served);

/* `item` is on the air, within half a period of its schedule. Unless it is admitted, nothing
 * is evicted. */
struct broadcast_verdict broadcast_offer(struct broadcast *cache, uint32_t item, double now);

/* For items that come or go by other means; harmless if already so. An item is charged the size
 * that it had when it came. If these leave the cache overfull, the next admission mends it. */
void broadcast_hold(struct broadcast *cache, uint32_t item);
void broadcast_drop(struct broadcast *cache, uint32_t item);
void broadcast_set_capacity(struct broadcast *cache, uint64_t capacity);

/* If more is held than fits, drops the item of least value and returns true. */
bool broadcast_shed(struct broadcast *cache, double now, uint32_t *item);

bool broadcast_holds(const struct broadcast *cache, uint32_t item);

/* The item's next broadcast after `now`. */
double broadcast_due(struct broadcast *cache, uint32_t item, double now);

/* The item's value a byte, held or not, to compare with others at the same moment. */
double broadcast_value(struct broadcast *cache, uint32_t item, double now);
