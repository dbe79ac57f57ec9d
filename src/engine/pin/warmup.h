/* A warm-up brings files and folders wholly into the cache.
 *
 * It walks them, checks that they fit, and then fills several files at a time. Its files are
 * pinned while it runs, so that it cannot evict its own work. What is cached is not fetched again,
 * which is how an interrupted warm-up resumes. It waits out an outage. Loop thread only. */
#pragma once

#include "engine/pin/pinning.h"

enum warmup_kind {
    WARMUP_FETCH,
    WARMUP_PIN,    /* asks whatever the ttl; the paths become pins once they are known to fit */
    WARMUP_UPDATE, /* of what is pinned already; skips files that their listings show unchanged */
};

struct warmup;

struct warmup_progress {
    bool walking;
    uint64_t files, done_files, bytes, done_bytes;
    uint64_t downloaded_bytes;
};

/* The warm-up lasts for the call. */
typedef void warmup_done_fn(void *owner, struct warmup *warmup, int result,
                            const struct error *error);

/* Takes over `paths`, which are encoded as in a URL. `done` comes on a later turn of the loop. */
struct warmup *warmup_start(struct pinning *pinning, enum warmup_kind kind, char **paths,
                            size_t count, warmup_done_fn *done, void *owner);

/* `done` is not called. */
void warmup_cancel(struct warmup *warmup);

/* Fails each warm-up whose new pins have been removed again. */
void warmup_stop_unpinned(struct pinning *pinning);

struct warmup_progress warmup_progress(const struct warmup *warmup);

/* Hands over what the walk found. False if it did not come to its end. */
bool warmup_take_findings(struct warmup *warmup, struct warmup_findings *findings);

/* Whether a warm-up under way takes in the object of this saved name. */
bool warmup_covers(const struct pinning *pinning, const char *name);
