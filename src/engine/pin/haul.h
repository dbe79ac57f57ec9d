/* A haul brings files and folders wholly into the cache.
 *
 * It surveys them, checks that they fit, and then fills several files at a time. Its files are
 * pinned while it runs, so that it cannot evict its own work. What is cached is not fetched again,
 * which is how an interrupted haul resumes. Loop thread only. */
#pragma once

#include "engine/pin/keeper.h"
#include "engine/tree/survey.h"

enum haul_kind {
    HAUL_FETCH,
    HAUL_PIN,    /* the paths become pins, once they are known to fit */
    HAUL_UPDATE, /* of what is pinned already; skips files that their listings show unchanged */
};

struct haul;

struct haul_progress {
    bool surveying;
    uint64_t files, done_files, bytes, done_bytes;
    uint64_t downloaded_bytes;
};

/* The haul lasts for the call. */
typedef void haul_done_fn(void *owner, struct haul *haul, int result, const struct error *error);

/* Takes over `paths`, which are encoded as in a URL. `done` comes on a later turn of the loop. */
struct haul *haul_start(struct engine *engine, enum haul_kind kind, char **paths, size_t count,
                        haul_done_fn *done, void *owner);

/* `done` is not called. */
void haul_cancel(struct haul *haul);

/* Fails each haul whose new pins have been removed again. */
void haul_stop_unpinned(struct engine *engine);

struct haul_progress haul_progress(const struct haul *haul);

/* Hands over what the survey found. False if it did not come to its end. */
bool haul_take_census(struct haul *haul, struct census *census);

/* Whether a haul under way takes in the object of this saved name. */
bool haul_covers(const struct engine *engine, const char *name);
