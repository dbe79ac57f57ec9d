/* Goes through what is known of the tree, depth first: listings that are loaded or saved, of any
 * age. It makes no request, holds only the folders that it is in, and lets the loop's other work go
 * between. Loop thread only. */
#pragma once

#include "engine/tree/node.h"

/* A folder that the walk is in. */
struct known_frame {
    struct node *node;
    struct entries *entries; /* NULL if no listing is known */
    size_t next;
    bool is_loaded;
};

enum known_step {
    KNOWN_FILE,  /* or a name whose type is not known */
    KNOWN_ENTER, /* a folder, whose frame is now the last */
    KNOWN_LEAVE, /* likewise */
    KNOWN_END,
};

/* Starts zeroed. */
struct known_walk {
    struct known_frame *frames;
    size_t depth, capacity;
    struct node *node; /* of the last step */
    bool is_leaving;
    unsigned steps_in_turn;
    size_t offset; /* into the path that is being followed */
};

/* Follows an encoded path from the root, into each folder on the way. Returns 0 with `node` at its
 * end, or -ENOENT or -ENOTDIR with `node` as far as it is known. */
int known_walk_follow(struct tree *tree, struct waiter *waiter, struct known_walk *walk,
                      const char *path);

/* Makes the folder the one to be entered at the next step. */
void known_walk_descend(struct tree *tree, struct known_walk *walk, struct node *folder);

/* Returns a step, or a negative errno. It ends on leaving the folder at depth `top`. */
int known_walk_step(struct tree *tree, struct waiter *waiter, struct known_walk *walk, size_t top);

/* Passes over the rest of every folder from `depth` down. */
void known_walk_skip(struct known_walk *walk, size_t depth);

void known_walk_clear(struct tree *tree, struct known_walk *walk);

static inline struct known_frame *known_walk_frame(const struct known_walk *walk)
{
    return &walk->frames[walk->depth - 1];
}
