/* The outcome of flooding one query, worked out a hop at a time on sets and with no messages.
 *
 * 1. A peer acts on the first copy that reaches it, which came by a shortest route; among equal
 *    routes, by one at random.
 * 2. A holder replies and does not forward. Any other peer forwards to all its other neighbours,
 *    while the TTL lasts.
 * 3. Replies retrace the query's route. The asker downloads from the holder the fewest hops away;
 *    among equals, from one at random.
 *
 * Holders cut the flood short and keep changing, so only single hops can be worked out ahead. */
#pragma once

#include "sim/coop/overlay.h"

enum { FLOOD_MAX_TTL = 16 };

struct peer_list {
    uint32_t *peers;
    size_t count;
};

/* No group has the asker. */
struct flood_outcome {
    uint64_t *silent;           /* the set of those who heard the query and saw no reply */
    struct peer_list replied;   /* holders that heard, and those who relayed their replies */
    struct peer_list connected; /* from the chosen holder towards the asker; empty on a failure */
    uint64_t messages;          /* copies of the query sent, duplicates included */
};

struct flood;

/* The overlay must outlive the flood, and not change. */
struct flood *flood_create(const struct overlay *overlay, unsigned ttl, uint64_t seed);
void flood_destroy(struct flood *flood);

/* `holders` is a set without the asker. The outcome is valid until the next call. */
const struct flood_outcome *flood_query(struct flood *flood, uint32_t asker,
                                        const uint64_t *holders);
