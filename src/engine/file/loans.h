/* Passthrough: lending sealed data files to the kernel, which then reads them by itself.
 *
 * 1. A node's open handles all have the same loan, or none has one. The kernel fails any other
 *    open with EIO.
 * 2. A loan keeps its object open, and its blocks where they are.
 * 3. A mapping outlives its handle unannounced, so a loan ends only once nobody else has the data
 *    file open.
 *
 * Loop thread only. */
#pragma once

#include "base/map.h"
#include "engine/file/file.h"

/* The front end's way to the kernel. */
struct borrower {
    int (*open)(void *context, int file); /* a positive id, or a negative errno */
    void (*close)(void *context, int backing);
    void *context;
};

struct loans {
    struct borrower borrower; /* zeroed if there is no mount */
    struct map by_object;     /* by id */
    struct map by_node;       /* by address, while the node has handles */
    struct list unopened;     /* loans with no node, which may still be mapped */
    uv_timer_t timer;
};

void loans_init(struct files *files);

/* After the last handle has closed. */
void loans_close(struct files *files);

/* Why nothing can be lent, for a person; or NULL. The first time that nothing is in the way, the
 * cache starts sealing files. */
const char *loans_obstacle(struct files *files);

/* Before the handle is counted as open: gives it a loan if it can or must have one. */
void loans_offer(struct opening *opening);

/* The node's last handle has closed. */
void loans_note_unopened(struct files *files, const struct node *node);
