/* Beacons on one interface, over IPv4 and IPv6, by which members find one another. Loop thread
 * only. */
#pragma once

#include "mobile/common/network.h"
#include "mobile/peer/protocol/cipher.h"

#include <uv.h>

enum { BEACON_PORT = 7670 };

struct beacons;

/* `from` has the port that `beacon` names. For another group's beacon `beacon` is NULL, and for any
 * other packet `from` is too. */
typedef void beacon_heard_fn(void *context, const struct beacon *beacon,
                             const union endpoint *from);

/* One family is enough. `keys` must outlive the result. */
int beacons_open(uv_loop_t *loop, const struct interface *interface, const struct group_keys *keys,
                 beacon_heard_fn *heard, void *context, struct beacons **opened,
                 struct error *error);

/* The memory goes when the loop next turns. */
void beacons_close(struct beacons *beacons);

void beacons_listen(struct beacons *beacons);
void beacons_send(struct beacons *beacons, bool ipv6, const struct beacon *beacon);
