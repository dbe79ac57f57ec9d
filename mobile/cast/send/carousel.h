/* The sender's side of a catalogue: making it from a folder, and reading its stripes. Calls block.
 */
#pragma once

#include "mobile/cast/send/snapshots.h"
#include "mobile/cast/wire/catalogue.h"
#include "mobile/common/scan.h"

struct carousel_config {
    const char *root; /* from scan_resolve() */
    unsigned disks;   /* the most to use */
    bool even_if_unchanged;

    /* May be NULL. How popular the file at a path is, or 0. */
    double (*weigh)(void *context, const char *path);
    void *weigh_context;
    struct scan_hooks hooks;
};

/* Fills in the tree, the disks and the hashes, reading only the files that differ from `former`'s,
 * which may be zeroed. Returns 0, with `snapshots` renewed; -EALREADY, with nothing to clear, if
 * none does; or a failure. */
int carousel_compile(const struct carousel_config *config, const struct catalogue *former,
                     struct catalogue *catalogue, struct snapshots *snapshots, struct error *error);

/* A block that is no longer what the catalogue says is left as zeros, and its file will be read
 * anew by the next carousel_compile(). */
void carousel_read(const char *root, const struct snapshots *snapshots, struct catalogue *catalogue,
                   uint32_t stripe, uint8_t *out);

/* Whether the stripe has blocks both of files that have changed and of files that have not. */
bool carousel_is_mixed(const struct catalogue *catalogue, uint32_t stripe);

/* Goes through a cycle, which spreads every disk's turns evenly. Starts zeroed. */
struct carousel_cursor {
    uint64_t sent[CATALOGUE_DISKS];
};

/* The next stripe, and how far into the cycle it is, from 0 to 1. False at the end. */
bool carousel_next(const struct catalogue *catalogue, struct carousel_cursor *cursor,
                   uint32_t *stripe, double *position);
