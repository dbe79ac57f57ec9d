/* Makes the kernel forget what it has cached about names.
 *
 * The kernel takes a folder's lock for that, and a lookup that holds the lock waits for the loop.
 * So the names are gathered on the loop, and handed over from another thread. */
#pragma once

#include "engine/core/offload.h"
#include "engine/tree/node.h"

/* Starts zeroed. */
struct invalidation {
    struct invalid_name *names;
    size_t count, capacity;
    struct tree *tree;
    struct offload offload;
    void (*done)(struct invalidation *invalidation);
};

/* With a NULL `name`, the folder's own attributes. A NULL `folder` is allowed. */
void invalidation_add(struct invalidation *invalidation, struct node *folder, const char *name);

/* `done` may be called at once. */
void invalidation_start(struct tree *tree, struct invalidation *invalidation,
                        void (*done)(struct invalidation *invalidation));
