/* `larderfs ls`: a row for each known name at or below a path, with totals for folders. It makes no
 * request. Loop thread only. */
#pragma once

#include "engine/control/command.h"
#include "engine/tree/known_walk.h"

/* Zeroed, apart from the first three. */
struct inventory {
    const struct layers *engine;
    bool recursive;
    struct row_sink sink; /* gets a folder's row after those of what is in it */

    struct known_walk walk;
    size_t top;                     /* the depth of the path's own frame, once it has been found */
    struct inventory_total *totals; /* by depth */
    size_t capacity;
};

/* Returns 0 with the path's own row, which the caller owns. */
int inventory_run(struct inventory *inventory, struct waiter *waiter, const char *path,
                  json_t **own, struct error *error);
