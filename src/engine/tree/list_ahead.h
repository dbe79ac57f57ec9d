/* Lists folders before they are opened, when a program walks the tree.
 *
 * A walk is a series of folders, each opened soon after the last, and next to one opened before. It
 * is followed once it has branched or is seen to recurse, so that looking down one path lists
 * nothing. Folders are listed breadth first, from those nearest to the walker outwards, which suits
 * any order. Several walks in different parts of the tree are followed at once.
 *
 * 1. Nothing is listed above the walk's top, or below a depth at which it has turned back.
 * 2. The listings that it has not used are at most a fixed multiple of those that it has.
 * 3. A folder that has been listed ahead stays loaded until every walk has ended.
 *
 * Loop thread only. */
#pragma once

#include "engine/tree/node.h"

void list_ahead_init(struct tree *tree);

/* Once every waiter has ended. */
void list_ahead_close(struct tree *tree);

/* The thread `caller` of a program is about to open the folder. */
void list_ahead_note_open(struct tree *tree, struct node *node, uint64_t caller);

/* Starts to make one folder's listing current, behind the requests that somebody waits for. */
void list_ahead_ask(struct tree *tree, struct node *node);

/* Whether a program has opened the folder a moment ago. */
bool list_ahead_was_opened(const struct tree *tree, const struct node *node);

/* Whether a walk is being followed. */
bool list_ahead_is_following(const struct tree *tree);

/* Tells the sources that the folders below `top` will be listed: all of them if `whole`. */
void list_ahead_announce(struct tree *tree, const struct node *top, bool whole);
