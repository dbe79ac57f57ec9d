/* Shadow caches: what each of a few blends would hold, had it been in charge all along.
 *
 * 1. They follow a few thousand objects at most. Beyond that they see only the keys in a hashed
 *    sample, and have that share of the capacity.
 * 2. They hold no data, and nothing in them is protected. */
#pragma once

#include "policies/ranking.h"

enum { SHADOW_COUNT = 5, EVERY_SHADOW = (1 << SHADOW_COUNT) - 1 };

struct shadows;

struct shadow_request {
    uint64_t key, size, now;
    tally count; /* with this use */
};

struct shadow_outcome {
    unsigned missed;         /* a bit for each shadow; none if the key is not in the sample */
    uint64_t size, capacity; /* as the shadows saw them */
};

/* `blends` has SHADOW_COUNT entries, and must outlive the shadows. */
struct shadows *shadows_create(const struct blend *blends);
void shadows_destroy(struct shadows *shadows);

/* `capacity` is the real cache's, and may change between calls. */
struct shadow_outcome shadows_request(struct shadows *shadows, const struct shadow_request *request,
                                      uint64_t capacity);

/* Ages every count by one step. */
void shadows_age(struct shadows *shadows);
