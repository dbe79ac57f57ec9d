/* What the parts of a receiver share. Private to this folder. Loop thread only. */
#pragma once

#include "engine/fetch/object_ref.h"
#include "engine/fetch/open_object.h"
#include "engine/file/files.h"
#include "engine/upstream/answer.h"
#include "mobile/cast/receive/assembler.h"
#include "mobile/cast/receive/receiver.h"
#include "mobile/cast/receive/reception.h"
#include "mobile/cast/wire/catalogue.h"
#include "mobile/common/network.h"
#include "mobile/common/serials.h"
#include "policies/broadcast/broadcast.h"

#include <stdlib.h>

/* By entry of the catalogue. */
struct item {
    uint64_t key;
    uint64_t object; /* the id of the one that has this version, or 0 */
    double offered_at;
    uint64_t put_bytes; /* in the blocks that have been put into that object */
    bool overtaken;     /* the origin has been seen to have a later version */
};

/* A catalogue, and what the cache has of it. */
struct catalogue_state {
    struct catalogue catalogue;
    struct item *items;
    struct map by_key;
    bool compared; /* the cache has been compared with it */

    /* The programme's clock, in seconds: the last position heard, and when that was. */
    double position, position_at;

    /* admission.c's */
    struct broadcast *policy;
    struct broadcast_model model;
    struct broadcast_item *model_items;
    struct broadcast_link *links;
    double now, learned_at;

    /* ingest.c's */
    double *taken_at; /* by stripe: where the programme was when it was last taken */
    bool *put;        /* by block, in the order of the hashes */

    /* The file that each disk is in the middle of. */
    struct object_ref *refs[CATALOGUE_DISKS];
    uint32_t ref_entries[CATALOGUE_DISKS];
};

/* A part of a catalogue on its way in. */
struct gathering {
    uint64_t serial;
    struct buffer *stripes;
    uint32_t count, missing;
    uint64_t bytes;
};

struct receiver {
    const struct layers *engine;
    const struct source *source;
    const struct mobile_config *config;
    struct channel channel;
    union endpoint group;
    struct interface interface; /* its index is 0 if none was named */
    int socket;
    uv_poll_t poll;
    uv_timer_t timer;
    unsigned open_handles;
    uint8_t *datagrams;

    struct assembler *assembler;
    struct gathering gatherings[PART_DATA];
    struct catalogue_state *state; /* NULL until there has been one */
    unsigned comparisons;          /* under way */
    bool backed_up;                /* the assembler has something to offer again */
    double started_at, heard_at, position;
    struct serials serials;
    struct reception reception;
    unsigned warned;
    struct list recalls; /* unfinished.c's */
    struct list donors;  /* salvage.c's */
    bool salvaging;
    uint64_t stored_bytes, reused_bytes, rejected_blocks;
};

static inline uint32_t catalogue_state_find(const struct catalogue_state *state, uint64_t key)
{
    const struct item *item = state ? map_get(&state->by_key, key) : NULL;

    return item ? (uint32_t)(item - state->items) : MANIFEST_NONE;
}

/* Whether blocks can be taken. */
static inline bool catalogue_state_is_ready(const struct catalogue_state *state)
{
    return state && state->compared && catalogue_has_hashes(&state->catalogue);
}

/* The caller frees it. */
static inline char *catalogue_state_url(const struct receiver *receiver, uint32_t entry)
{
    char *path = manifest_path(&receiver->state->catalogue.manifest, entry),
         *url = names_url(receiver->engine->core, path, false);

    free(path);
    return url;
}

/* The cached object of the entry's version, or NULL. */
static inline const struct object *catalogue_state_object(const struct receiver *receiver,
                                                          uint32_t entry)
{
    const struct item *item = &receiver->state->items[entry];
    const struct object *object = cache_find(receiver->engine->cache, item->key);

    return object && object->summary.id == item->object ? object : NULL;
}

static inline bool catalogue_state_has_version(const struct catalogue_state *state, uint32_t entry,
                                               const struct version *version)
{
    struct version ours = catalogue_version(&state->catalogue, entry);

    return version_digest(&ours) == version_digest(version);
}

/* catalogue_state.c */
bool catalogue_state_wants(struct receiver *receiver, const struct stripe *stripe);
void catalogue_state_gather(struct receiver *receiver, const struct stripe *stripe);
void catalogue_state_close(struct receiver *receiver);

/* ingest.c: stripes of data. */
bool ingest_wants(struct receiver *receiver, const struct stripe *stripe);
bool ingest_take(struct receiver *receiver, const struct stripe *stripe);
void ingest_pause(struct catalogue_state *state);
struct object_ref *ingest_open_ref(struct receiver *receiver, uint32_t entry);
void ingest_put(struct catalogue_state *state, struct object_ref *ref, uint32_t entry,
                uint64_t block, const char *bytes);

/* The entry's version has a new, empty object. */
void ingest_note_bound(struct catalogue_state *state, uint32_t entry, uint64_t object);

/* Whether the catalogue is ready, and lists the stripe as it is. */
bool ingest_knows(const struct catalogue_state *state, const struct stripe *stripe);
bool ingest_lacks(const struct receiver *receiver, uint32_t number);

/* What could be stored with no file evicted. */
uint64_t ingest_spare_room(const struct receiver *receiver);

/* The best claim to room among the files of which a stripe has blocks that are lacking. */
enum claim { CLAIM_NONE, CLAIM_FITS, CLAIM_KEPT };

enum claim ingest_claim(const struct receiver *receiver, uint32_t number);

/* unfinished.c: stripes on disk. The first two are the assembler's callbacks. */
bool unfinished_set_aside(void *context, const struct held_stripe *held, bool urgent);
bool unfinished_recall(void *context, const struct stripe *stripe);
void unfinished_drop(struct receiver *receiver, uint32_t number);
void unfinished_close(struct receiver *receiver);

/* Drops those that the catalogue no longer has. */
void unfinished_sweep(struct receiver *receiver);

/* Of one, and what all take of the cache. */
uint64_t unfinished_length(const struct receiver *receiver, uint32_t number);
uint64_t unfinished_bytes(const struct receiver *receiver);

/* salvage.c. The first says that what is cached of the entry is not its version. */
void salvage_outdate(struct receiver *receiver, uint32_t entry);
void salvage_go_on(struct receiver *receiver);
void salvage_close(struct receiver *receiver);

/* forecast.c. NAN if the programme will not be whole as things are. */
double forecast_seconds_left(const struct receiver *receiver, double loss);

/* admission.c: which files are kept. */
void admission_open(struct receiver *receiver);
void admission_close(struct catalogue_state *state);

/* The file is on the air: whether to store it. Makes room if so. */
bool admission_keeps(struct receiver *receiver, uint32_t entry);
void admission_notice(struct receiver *receiver, uint32_t entry, const struct event *event);
bool admission_victim(void *source, bool streams, uint64_t *key);

/* timetable.c: requests, and when things are due. */
bool timetable_is_live(const struct receiver *receiver);
double timetable_now(const struct catalogue_state *state);
double timetable_due(const struct catalogue_state *state, uint32_t entry, uint64_t block);
void timetable_take(void *source, struct upstream_request *request);
void timetable_review(struct receiver *receiver);
bool timetable_tell(void *source, uint64_t key, double *due, double *period);

/* Whether a request is waiting for the broadcast. */
static inline bool timetable_holds(const struct receiver *receiver,
                                   const struct upstream_request *request)
{
    return request->passive && request->holder == receiver->source;
}

/* report.c */
void receiver_report(void *source, json_t *status);
