/* A fetch, and the blocks that it has claimed. Private to fetch.c, claims.c and arrival.c. */
#pragma once

#include "base/block.h"
#include "engine/fetch/content.h"
#include "engine/fetch/fetch.h"

struct fetch {
    struct content *content;
    struct order *order; /* NULL once ended */
    struct list link, throttled_link;
    uint64_t position;   /* the block that is coming in */
    uint64_t first, end; /* its claims lie between these */
    uint64_t claims;
    uint64_t run_until; /* a linear one does not pause before this block, if there is space */
    struct piece *piece;
    bool linear;
    bool for_playback; /* its claims count in the schedule's `playback_bytes` */
    bool starting;     /* counts in the schedule's `starting` */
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

static inline uint64_t size_of(const struct content *content)
{
    return (uint64_t)content->version.size;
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

void claims_add(struct fetch *fetch, uint64_t block);
void claims_remove(struct fetch *fetch, uint64_t block);
bool claims_include(const struct fetch *fetch, uint64_t block);

void claims_set_starting(struct fetch *fetch, bool starting);
void claims_set_passive(struct fetch *fetch, bool passive);

/* Pauses the order while it is throttled or has nothing to bring. */
void claims_update_flow(struct fetch *fetch);

/* A fetch whose order has ended is withdrawn, and then destroyed. Cancelling does all three. */
void claims_withdraw(struct fetch *fetch);
void claims_destroy(struct fetch *fetch);
void claims_cancel(struct fetch *fetch);

/* arrival.c */
const struct order_sink *arrival_sink(void);
