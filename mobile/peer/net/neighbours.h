/* The members that this host is connected to: found by beacon, listed by name, or calling in.
 *
 * 1. A neighbour has one connection. Of two, both ends keep the same.
 * 2. Callbacks never come from within a call to this module.
 *
 * Loop thread only. */
#pragma once

#include "base/map.h"
#include "mobile/common/config.h"
#include "mobile/peer/net/connection.h"
#include "mobile/peer/net/outsiders.h"

struct neighbours;

struct neighbour_callbacks {
    void (*joined)(void *context, uint64_t host);
    void (*left)(void *context, uint64_t host);
    void (*frame)(void *context, uint64_t from, const struct frame *frame);
    void (*drained)(void *context);
};

/* Opens the sockets. `config` must outlive the result. */
int neighbours_open(uv_loop_t *loop, const struct mobile_config *config,
                    const struct group_keys *keys, uint64_t self,
                    const struct neighbour_callbacks *callbacks, void *context,
                    struct neighbours **opened, struct error *error);
void neighbours_start(struct neighbours *neighbours);

/* No callback follows. The memory goes on a later turn of the loop. */
void neighbours_close(struct neighbours *neighbours);

/* Ten times a second. */
void neighbours_tick(struct neighbours *neighbours);

/* The connections, by host. */
const struct map *neighbours_all(const struct neighbours *neighbours);

/* Of struct outsider. */
const struct ledger *neighbours_outsiders(const struct neighbours *neighbours);

/* Beacons and connections that were not a member's, or were replays. */
uint64_t neighbours_refused(const struct neighbours *neighbours);
