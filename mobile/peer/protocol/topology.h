/* Who can reach whom, from the adverts that every host floods when its neighbours change. A link
 * counts once both ends list it. No I/O and no clock. */
#pragma once

#include "base/map.h"
#include "mobile/peer/protocol/frame.h"

enum { TOPOLOGY_MAX_HOSTS = 256 };

struct host {
    struct advert advert;
    bool reachable;
    unsigned hops;
    uint64_t via; /* the neighbour that leads there */
    double lost_at;

    /* Its latest demands. */
    uint64_t demands_serial, room;
    struct buffer demands;
};

struct topology {
    struct map hosts;
    struct host *nearest[TOPOLOGY_MAX_HOSTS]; /* the reachable by their hops, this host first */
    size_t count;
};

void topology_init(struct topology *topology, uint64_t self, bool publishes);
void topology_clear(struct topology *topology);

/* This host's own neighbours have changed. Returns its new advert. */
const struct advert *topology_set_link(struct topology *topology, uint64_t neighbour, bool linked,
                                       double now);

/* Returns whether the advert was news, and so is to be passed on. */
bool topology_learn(struct topology *topology, const struct advert *advert, double now);

/* NULL unless it is reachable. */
const struct host *topology_find(const struct topology *topology, uint64_t host);

/* The nearest other host within `hops` that publishes, or NULL. */
const struct host *topology_publisher(const struct topology *topology, unsigned hops);

/* How many other hosts are within `hops`. */
size_t topology_count_within(const struct topology *topology, unsigned hops);

bool topology_links(const struct host *a, const struct host *b);
