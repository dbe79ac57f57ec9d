/* The links between peers: an undirected graph without loops or parallel links. */
#pragma once

#include "base/random.h"
#include "sim/coop/peer_set.h"

struct overlay {
    size_t count, words; /* of peers, and in a set of them */
    uint32_t *degrees;
    uint64_t *sets; /* of each peer's neighbours */
};

/* With no links. */
struct overlay *overlay_create(size_t peers);

/* A power-law random graph. Peer j, from 1, gets top_degree / j^exponent link ends, rounded and at
 * least one, and the ends are paired at random. It need not be connected. */
struct overlay *overlay_power_law(size_t peers, double top_degree, double exponent,
                                  struct random *random);

void overlay_destroy(struct overlay *overlay);

/* Ignores a loop, and a link that is there already. */
void overlay_link(struct overlay *overlay, uint32_t a, uint32_t b);

static inline uint64_t *overlay_neighbour_set(const struct overlay *overlay, size_t peer)
{
    return overlay->sets + peer * overlay->words;
}
