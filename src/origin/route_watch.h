/* Hears from the kernel, through rtnetlink, when a link, an address or a route changes. Loop thread
 * only. */
#pragma once

#include <uv.h>

struct route_watch;

/* `changed` comes once for a burst of changes. Where netlink is forbidden it never comes. */
struct route_watch *route_watch_open(uv_loop_t *loop, void (*changed)(void *context),
                                     void *context);

/* The memory goes when the loop next turns. */
void route_watch_close(struct route_watch *watch);
