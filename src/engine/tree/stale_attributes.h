/* A name shows the version that an open would read. Where that is an older one than the listing's,
 * as for a pin under update or with no network, the newer size and time are held back: a copy
 * would otherwise be stamped as new and never be made again. Loop thread only. */
#pragma once

#include "engine/tree/node.h"

/* Whether the node may show another version than an open would read. */
bool stale_attributes_is_due(const struct tree *tree, const struct node *node);

/* Returns 0 once the name shows the right one, for which it may have got a new node. */
int stale_attributes_apply(struct tree *tree, struct waiter *waiter, struct node *node);
