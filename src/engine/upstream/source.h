/* A source of files other than the origin, and what the engine does for one.
 *
 * A source answers requests (order.h), and reads or fills the cache through references
 * (reference.h). Loop thread only. */
#pragma once

#include "engine/cache/cache.h"
#include "engine/engine.h"
#include "engine/upstream/upstream_request.h"
#include "policies/broadcast/habits.h"
#include "store/store.h"

#include <jansson.h>

enum event_kind {
    EVENT_BOUND,    /* a new object has its version */
    EVENT_OPENED,   /* by a program */
    EVENT_SERVED,   /* a read that had to wait has been answered */
    EVENT_ARRIVED,  /* a block has come, or a fetch has ended */
    EVENT_RELEASED, /* nothing has the object open any more */
    EVENT_DROPPED,  /* it is leaving the cache */
    EVENT_SEEN,     /* the origin has shown `version`; NULL if the file is gone */
    EVENT_UNLOGGED, /* an access could not be added to the log; it has no key */
};

/* Only to OPENED and SEEN may a source respond by calling anything that changes the cache. */
struct event {
    enum event_kind kind;
    uint64_t key;
    const struct object *object;   /* all before SEEN */
    const struct version *version; /* BOUND, OPENED and SEEN */
    const char *url;               /* likewise */
    bool confirmed;                /* OPENED: the version was found current during this open */
    bool checked;                  /* OPENED: that was tried */
    int64_t date;                  /* SEEN: the origin's clock, or 0 */
    double delay;                  /* SEEN: how long ago it was asked */
};

enum opinion { OPINION_NONE, OPINION_YES, OPINION_NO };

/* Those after `close` may be NULL. */
struct source_operations {
    enum supplier supplier;
    void (*start)(void *source);
    void (*take)(void *source, struct upstream_request *request, enum upstream_round round);

    /* The request has ended or is starting over, and the source must let go of it. Every source is
     * told, and never from within a call that it made. */
    void (*release)(void *source, struct upstream_request *request);
    void (*notice)(void *source, const struct event *event);
    void (*report)(void *source, json_t *status);

    /* The memory may go on a later turn of the loop, but the engine must not be used again. */
    void (*close)(void *source);

    /* Whether a block is right for the version. With NULL `bytes`, whether it could tell. */
    enum opinion (*vouch)(void *source, uint64_t key, const struct version *version, uint64_t block,
                          const char *bytes);

    /* The cache is full: names a closed object that should go, or returns false. Streams are
     * welcome only with `streams`. */
    bool (*victim)(void *source, bool streams, uint64_t *key);

    /* Whether a file that nobody has asked for is worth `bytes` of room, which it then makes. */
    enum opinion (*admit)(void *source, uint64_t key, uint64_t size, uint64_t bytes);

    /* Whether it will bring the file unasked. If so, in how many seconds, and how often. */
    bool (*timetable)(void *source, uint64_t key, double *due, double *period);
};

/* From the configuration's `add_sources`, in the order in which they are to be asked. A source that
 * `defines_tree` can list the root without the origin ever having been seen. */
void source_add(struct engine *engine, const struct source_operations *operations, void *source,
                bool defines_tree);

uv_loop_t *source_loop(struct engine *engine);
const struct engine_config *source_config(const struct engine *engine);
struct store *source_store(struct engine *engine);
const struct habits *source_habits(const struct engine *engine);

/* The mounted folder's URL, with a final slash. The caller frees it. */
char *source_root(const struct engine *engine);

/* Between the URL of a file or folder and its decoded path from the root, which has no final
 * slash. The caller frees the result. */
char *source_url(const struct engine *engine, const char *path, bool folder);
char *source_path(const struct engine *engine, const char *url);

uint64_t source_key(const struct engine *engine, const char *url);

/* Whether any of the cache may have been fetched with credentials. */
bool source_cache_is_private(struct engine *engine);

/* The origin. */
struct origin *source_origin(struct engine *engine);

/* False while it is forbidden or silent. Asking keeps somebody looking for its return. */
bool source_origin_is_usable(struct engine *engine);
void source_note_origin_silent(struct engine *engine);

/* How long an origin that is there would stay silent, at most. */
double source_origin_patience(const struct engine *engine);

/* The seconds that it should take to send `bytes`, after what it has been asked for already. */
double source_origin_seconds(const struct engine *engine, uint64_t bytes, bool queued);

/* The cache. The current object of a key, or NULL. */
const struct object *source_object(const struct engine *engine, uint64_t key);

/* Whether a program or a pin is reading the object. */
bool source_is_read(const struct object *object);
bool source_is_pinned(const struct engine *engine, const char *url);

/* Whether the cache has a block. Of a closed file that is partly cached it cannot tell. */
enum opinion source_has_block(const struct object *object, uint64_t block);

/* What a whole file takes, its part of the index included. */
uint64_t source_charge(struct engine *engine, uint64_t size);

/* The room for files that are not pinned, and how much of it is free. */
uint64_t source_capacity(struct engine *engine);
uint64_t source_free_room(struct engine *engine);

void source_evict(struct engine *engine, uint64_t key);

/* The cached version is no longer current. Handles keep what is cached; a pin keeps all of it. */
void source_outdate(struct engine *engine, uint64_t key);

/* A kept file is not evicted, unless by name. Unlike a pin, it does not outlast its version. */
void source_keep(struct engine *engine, uint64_t key, bool keep);

/* Brings a whole file into the cache, by its path encoded as in a URL. Unless it returns false,
 * `done` follows, whatever the outcome, before the source is closed. */
bool source_fetch(struct engine *engine, const char *path, void (*done)(void *context),
                  void *context);

/* Tells of every object below the root, on a later turn of the loop. */
void source_find_objects(struct engine *engine, store_found_fn *found, void *owner);

struct version found_object_version(const struct found_object *found);

/* `listing` is NULL if none is saved, and lasts for the call. */
typedef void source_listing_fn(void *owner, const struct listing *listing, double age);
void source_load_listing(struct engine *engine, const char *url, source_listing_fn *loaded,
                         void *owner);

/* The tree has changed: nothing learned until now counts as current. */
void source_doubt_tree(struct engine *engine);

/* The same, after which every folder is listed and saved, and pins are brought up to date. */
void source_renew_tree(struct engine *engine);

/* While `strict`, every open checks its file, and listings last for a second. */
void source_set_strict(struct engine *engine, bool strict);

/* A source may now be able to help: requests that wait or have a silent origin start over. */
void source_reconsider(struct engine *engine);

/* The requests under way, linked by `link`. */
struct list *source_requests(struct engine *engine);

/* Adds to the tentative log. The open being noticed returns once that is on the disk. */
void source_log_access(struct engine *engine, struct buffer *record);

/* What the other sources say. */
enum opinion source_admit(struct engine *engine, uint64_t key, uint64_t size, uint64_t bytes);
bool source_timetable(struct engine *engine, uint64_t key, double *due, double *period);
