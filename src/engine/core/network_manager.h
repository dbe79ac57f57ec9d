/* What NetworkManager says of the link, followed over the system bus. Nothing here waits. In a
 * build without sd-bus it never says anything. Loop thread only. */
#pragma once

#include <uv.h>

enum link_cost {
    LINK_UNKNOWN, /* there is no bus, no NetworkManager, or it does not know */
    LINK_METERED,
    LINK_UNMETERED,
};

struct network_manager;

/* Called with each answer, changed or not, and never from within a function of this header. */
typedef void link_cost_fn(void *context, enum link_cost cost);

/* NULL in a build without sd-bus. */
struct network_manager *network_manager_open(uv_loop_t *loop, link_cost_fn *heard, void *context);

/* NULL is allowed. Not from within `heard`. The memory goes when the loop next turns. */
void network_manager_close(struct network_manager *manager);
