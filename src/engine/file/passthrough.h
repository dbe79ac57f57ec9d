/* Passthrough: lending sealed data files to the kernel, which then reads them by itself.
 *
 * 1. A node's open handles all have the same backing file, or none has one. The kernel fails any
 * other open with EIO.
 * 2. A backing file keeps its object open, and its blocks where they are.
 * 3. A mapping outlives its handle unannounced, so a backing file ends only once nobody else has
 * the data file open.
 *
 * Loop thread only. */
#pragma once

#include "base/map.h"
#include "engine/file/file.h"

/* The front end's way to the kernel. */
struct backing_calls {
    int (*open)(void *context, int file); /* a positive id, or a negative errno */
    void (*close)(void *context, int backing);
    void *context;
};

struct passthrough {
    struct backing_calls kernel; /* zeroed if there is no mount */
    struct map by_object;        /* by id */
    struct map by_node;          /* by address, while the node has handles */
    struct list unopened;        /* backing files with no node, which may still be mapped */
    uv_timer_t timer;
};

void passthrough_init(struct files *files);

/* After the last handle has closed. */
void passthrough_close(struct files *files);

/* Why nothing can be lent, for a person; or NULL. The first time that nothing is in the way, the
 * cache starts sealing files. */
const char *passthrough_obstacle(struct files *files);

/* Before the handle is counted as open: gives it a backing file if it can or must have one. */
void passthrough_offer(struct opening *opening);

/* The node's last handle has closed. */
void passthrough_note_unopened(struct files *files, const struct node *node);
