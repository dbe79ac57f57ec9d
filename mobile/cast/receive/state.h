/* What the parts of a receiver share. Private to this folder. Loop thread only. */
#pragma once

#include "engine/fetch/object_ref.h"
#include "engine/fetch/open_object.h"
#include "engine/file/files.h"
#include "engine/upstream/answer.h"
#include "mobile/cast/receive/assembler.h"
#include "mobile/cast/receive/receiver.h"
#include "mobile/cast/wire/catalogue.h"
#include "mobile/common/network.h"
#include "mobile/common/serials.h"
#include "policies/broadcast/broadcast.h"

/* By entry of the catalogue. */
struct item {
    uint64_t key;
    uint64_t object; /* the id of the one that has this version, or 0 */
    double offered_at;
    bool overtaken; /* the origin has been seen to have a later version */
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
    bool backed_up;                /* whole stripes are waiting in the assembler */
    double started_at, heard_at, position;
    struct serials serials;
    unsigned warned;
    uint64_t stored_bytes, rejected_blocks;
};

static inline uint32_t catalogue_state_find(const struct catalogue_state *state, uint64_t key)
{
    const struct item *item = state ? map_get(&state->by_key, key) : NULL;

    return item ? (uint32_t)(item - state->items) : MANIFEST_NONE;
}

/* catalogue_state.c */
bool catalogue_state_wants(struct receiver *receiver, const struct stripe *stripe);
void catalogue_state_gather(struct receiver *receiver, const struct stripe *stripe);
void catalogue_state_close(struct receiver *receiver);

/* The cached object of the entry's version, or NULL. */
const struct object *catalogue_state_object(const struct receiver *receiver, uint32_t entry);
bool catalogue_state_has_version(const struct catalogue_state *state, uint32_t entry,
                                 const struct version *version);

/* ingest.c: stripes of data. */
bool ingest_wants(struct receiver *receiver, const struct stripe *stripe);
bool ingest_take(struct receiver *receiver, const struct stripe *stripe);
void ingest_pause(struct catalogue_state *state);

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
