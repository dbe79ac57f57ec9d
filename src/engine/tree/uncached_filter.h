/* `hide_uncached`: with no server, a program is shown only the files that can be read whole, and
 * the folders that lead to them. Loop thread only. */
#pragma once

#include "engine/tree/known_walk.h"

/* Starts zeroed. */
struct uncached_filter {
    struct known_walk walk;
    struct entries *shown;
};

bool uncached_filter_applies(const struct tree *tree);

/* Returns 0 with the folder's names that are to be shown, which the caller releases. */
int uncached_filter_run(struct tree *tree, struct waiter *waiter, struct uncached_filter *filter,
                        struct node *folder, struct entries **shown);
