/* Attributes that a listing leaves out, asked of the server when somebody wants them. Loop thread
 * only. */
#pragma once

#include "engine/tree/node.h"

/* The most names whose attributes are asked for along with one that is wanted. */
#define ATTRIBUTE_FETCH_MOST_AHEAD 256

/* The seconds for which its attributes stay current, the listing aside. */
double attribute_fetch_freshness(const struct tree *tree, const struct node *node);

/* Returns 0 once the node at `index` of the folder's entries is described as well as it can be. */
int attribute_fetch_ready(struct tree *tree, struct waiter *waiter, struct folder *folder,
                          size_t index);

/* Asks about the node whatever is known, and parks the waiter until the answer. */
int attribute_fetch_await(struct tree *tree, struct waiter *waiter, struct node *node);

/* Takes in what the server has just said of a file, replacing its node if it differs from what
 * was shown. `changed` says that its bytes are known to. Returns the node now listed, or NULL. */
struct node *attribute_fetch_learn(struct node *node, const struct version *seen, bool changed);

/* Has the name show an older, cached version. Returns whether that took a new node. */
bool attribute_fetch_fall_back(struct node *node, const struct version *cached);

void attribute_fetch_cancel_all(struct tree *tree);
