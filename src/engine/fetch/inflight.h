/* Blocks in flight: a fetch, and the blocks that it has claimed. Private to the fetch layer. */
#pragma once

#include "base/block.h"
#include "engine/fetch/open_object.h"

struct fetch {
    struct open_object *opened;
    struct upstream_request *request; /* NULL once ended */
    struct list link, throttled_link;
    uint64_t position;   /* the block that is coming in */
    uint64_t first, end; /* its claims lie between these */
    uint64_t claims, claimed_bytes;
    uint64_t run_until; /* a linear one does not pause before this block, if there is space */
    struct piece *piece;
    bool linear;
    bool for_playback; /* its claims count in the fetcher's `playback_bytes` */
    bool starting;     /* counts in the fetcher's `starting` */
    bool sequential;   /* its reader seems to want the whole file */
    bool passive;      /* its blocks will come unasked, so its claims are not on the link */
    bool guessed;      /* nobody had opened the file */
    bool receiving;    /* inside a callback, so not to be freed */
    uint32_t sponsor;  /* the serial of the consumer that it was started for */
    double asked_at;   /* 0 once answered */
    double began_at;   /* when its latest reply began; 0 if its source does not say */
};

static inline struct fetch *fetch_of(struct list *link)
{
    return container_of(link, struct fetch, link);
}

static inline struct pending_read *pending_read_of(struct list *link)
{
    return container_of(link, struct pending_read, waiter.queue_link);
}

static inline bool lacks(const struct pending_read *pending, uint64_t block)
{
    uint64_t bit = block - pending->offset / BLOCK_BYTES;

    return bit < 32 && (pending->missing >> bit & 1);
}

void inflight_add(struct fetch *fetch, uint64_t block);
void inflight_remove(struct fetch *fetch, uint64_t block);
bool inflight_include(const struct fetch *fetch, uint64_t block);

/* Whether a block is cached or on its way. */
bool inflight_covers(const struct open_object *opened, uint64_t block);

void inflight_set_starting(struct fetch *fetch, bool starting);
void inflight_set_passive(struct fetch *fetch, bool passive);

/* Pauses the request while it is throttled or has nothing to bring. */
void inflight_update_flow(struct fetch *fetch);

/* A block has joined the write queue, or has left it. Fetches are throttled while it is long. */
void inflight_note_queued(struct fetch *fetch);
void inflight_note_written(struct fetcher *fetcher);

/* A fetch whose request has ended is withdrawn, and then destroyed. Cancelling does all three. */
void inflight_withdraw(struct fetch *fetch);
void inflight_destroy(struct fetch *fetch);
void inflight_cancel(struct fetch *fetch);

/* The caller must have a use of the object. */
void inflight_cancel_unwanted(struct open_object *opened);
void inflight_cancel_all(struct open_object *opened);

/* fetch_receive.c */
extern const struct upstream_sink FETCH_RECEIVE_SINK;
upstream_done_fn fetch_receive_done;

/* Takes a whole block that has come unasked. The caller must have a use of the object. */
void fetch_receive_unasked(struct open_object *opened, uint64_t block, const char *bytes,
                           const struct source *source);
