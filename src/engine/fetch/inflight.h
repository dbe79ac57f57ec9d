/* A fetch, and the blocks that it has claimed. Private to fetch.c, inflight.c and fetch_receive.c.
 */
#pragma once

#include "base/block.h"
#include "engine/fetch/fetch.h"
#include "engine/fetch/open_object.h"

struct fetch {
    struct open_object *opened;
    struct upstream_request *request; /* NULL once ended */
    struct list link, throttled_link;
    uint64_t position;   /* the block that is coming in */
    uint64_t first, end; /* its claims lie between these */
    uint64_t claims;
    uint64_t run_until; /* a linear one does not pause before this block, if there is space */
    struct piece *piece;
    bool linear;
    bool for_playback; /* its claims count in the read-ahead's `playback_bytes` */
    bool starting;     /* counts in the read-ahead's `starting` */
    bool sequential;   /* its reader seems to want the whole file */
    bool passive;      /* its blocks will come unasked, so its claims are not on the link */
    bool guessed;      /* nobody had opened the file */
    bool receiving;    /* inside a callback, so not to be freed */
    uint32_t sponsor;
    double asked_at; /* 0 once answered */
};

static inline struct fetch *fetch_of(struct list *link)
{
    return container_of(link, struct fetch, link);
}

static inline uint64_t size_of(const struct open_object *opened)
{
    return (uint64_t)opened->version.size;
}

static inline struct reading *reading_of(struct list *link)
{
    return container_of(link, struct reading, waiter.queue_link);
}

static inline bool lacks(const struct reading *reading, uint64_t block)
{
    uint64_t bit = block - reading->offset / BLOCK_BYTES;

    return bit < 32 && (reading->missing >> bit & 1);
}

void inflight_add(struct fetch *fetch, uint64_t block);
void inflight_remove(struct fetch *fetch, uint64_t block);
bool inflight_include(const struct fetch *fetch, uint64_t block);

void inflight_set_starting(struct fetch *fetch, bool starting);
void inflight_set_passive(struct fetch *fetch, bool passive);

/* Pauses the request while it is throttled or has nothing to bring. */
void inflight_update_flow(struct fetch *fetch);

/* A fetch whose order has ended is withdrawn, and then destroyed. Cancelling does all three. */
void inflight_withdraw(struct fetch *fetch);
void inflight_destroy(struct fetch *fetch);
void inflight_cancel(struct fetch *fetch);

/* fetch_receive.c */
const struct upstream_sink *fetch_receive_sink(void);
