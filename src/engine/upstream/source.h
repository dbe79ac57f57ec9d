/* A source: whatever can supply a listing, a version or a range. The engine takes any number, and
 * knows each only by this table. Loop thread only.
 *
 * A source answers requests (answer.h), and may read or fill the cache (fetch/object_ref.h). */
#pragma once

#include "engine/core/core.h"
#include "engine/upstream/health.h"
#include "engine/upstream/upstream_request.h"

#include <jansson.h>

struct object;

enum event_kind {
    EVENT_BOUND,    /* a new object has its version */
    EVENT_OPENED,   /* by a program */
    EVENT_SERVED,   /* a read that had to wait has been answered */
    EVENT_ARRIVED,  /* a block has come, a fetch has ended, or an object has been loaded */
    EVENT_RELEASED, /* nothing has the object open any more */
    EVENT_DROPPED,  /* it is leaving the cache */
    EVENT_SEEN,     /* a server has shown `version`; NULL if the file is gone */
    EVENT_UNLOGGED, /* an access could not be added to the log; it has no key */
};

/* Only to OPENED and SEEN may a source respond by calling anything that changes the cache. */
struct event {
    enum event_kind kind;
    uint64_t key;
    const struct object *object;   /* BOUND to DROPPED */
    const struct version *version; /* BOUND, OPENED and SEEN */
    const char *url;               /* likewise */
    bool confirmed;                /* OPENED: the version was found current during this open */
    bool checked;                  /* OPENED: that was tried */
    int64_t date;                  /* SEEN: the server's clock, or 0 */
    double delay;                  /* SEEN: how long ago it was asked */
};

enum opinion { OPINION_NONE, OPINION_YES, OPINION_NO };

/* Every function gets the source's `state`. Those after `close` may be NULL. */
struct source_operations {
    const char *name; /* under which status counts its bytes */

    /* A server has the whole tree, at the far end of a link that may go silent. It is asked after
     * the other sources, never passes a request on, and reports its health (health.h). */
    bool is_server;
    bool is_local;  /* it has nothing but what servers gave it, so it cannot stand in for them */
    bool announces; /* it may report a change to the tree at any moment */
    bool one_way;   /* it cannot be sent questions, so its answers tell nothing of round trips */

    /* The source now holds the request, until it ends its turn by a function of answer.h. */
    void (*take)(void *state, struct upstream_request *request);

    /* The memory may go on a later turn of the loop, but the engine must not be used again. */
    void (*close)(void *state);

    /* In place of a look at the mounted URL, for a source that says what the tree is. It may turn
     * the loop. -EHOSTUNREACH lets a mount go on with the listings that it has saved. */
    int (*discover)(void *state, struct error *error);

    void (*start)(void *state);     /* the mount has succeeded */
    void (*configure)(void *state); /* the settings have changed */

    /* A request that it holds has been hurried, paused, resumed or taken away. This may come from
     * within a call that the source made. */
    void (*steer)(void *state, struct upstream_request *request);

    /* A request has ended or is starting over. Every source is told, and never from within a call
     * that it made, so this is where to free what it kept for the request. */
    void (*release)(void *state, struct upstream_request *request);
    void (*notice)(void *state, const struct event *event);
    void (*report)(void *state, json_t *status);

    /* A server's: how many requests it runs at once, and how many more that nobody waits for. */
    unsigned (*slots)(void *state);
    unsigned (*spare_slots)(void *state);

    /* A request for the file at `path` may come soon, and should find a connection ready, beside
     * those for the `coming` requests that it has not been given yet. */
    void (*warm)(void *state, const char *path, unsigned coming);

    /* The listings below the folder at `path` will be asked for: all of them if `whole`. */
    void (*expect_walk)(void *state, const char *path, bool whole);

    /* Whether a block is right for the version. With NULL `bytes`, whether it could tell. */
    enum opinion (*vouch)(void *state, uint64_t key, const struct version *version, uint64_t block,
                          const char *bytes);

    /* Whether it lets another source fill the cache with this version of the file. */
    bool (*endorses)(void *state, const char *url, const struct version *version);

    /* The cache is full: names a closed object that should go, or returns false. Streams are
     * welcome only with `streams`. */
    bool (*victim)(void *state, bool streams, uint64_t *key);

    /* Whether a file that nobody has asked for is worth `bytes` of room, which it then makes. */
    enum opinion (*admit)(void *state, uint64_t key, uint64_t size, uint64_t bytes);

    /* Whether it will bring the file unasked. If so, in how many seconds, and how often. */
    bool (*timetable)(void *state, uint64_t key, double *due, double *period);
};

struct source {
    const struct source_operations *operations;
    void *state;
    struct upstream *upstream;
    uint16_t index;
    bool is_mirror;            /* a server other than the mounted URL's */
    uint64_t downloaded_bytes; /* a server's */
    struct health health;
    atomic_uint_fast64_t served_bytes; /* handed to readers; any thread */
};
