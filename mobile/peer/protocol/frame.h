/* What peers send one another once a connection is secure, as docs/peers.md sets it out. No I/O. */
#pragma once

#include "base/block.h"
#include "base/buffer.h"
#include "mobile/common/manifest.h"
#include "mobile/peer/protocol/peer.h"
#include "origin/version.h"
#include "policies/broadcast/habits.h"

enum {
    FRAME_MAX_BYTES = 66 * 1024,
    FRAME_SPAN = 128, /* the blocks that one query or request is about */
    FRAME_MAX_DEMANDS = 256,
    FRAME_MAX_NEIGHBOURS = 64,
};

#define FRAME_MAX_LISTING (64 * MIB)

enum frame_kind {
    FRAME_INTRODUCTION,
    FRAME_PING,
    FRAME_ADVERT,  /* flooded: a host's neighbours */
    FRAME_DEMANDS, /* flooded: what a host reads most */
    FRAME_MESSAGE, /* of the state machine */
    FRAME_FOUND,   /* flooded: a counted query has found a copy */

    /* These are routed from host to host. */
    FRAME_GET,
    FRAME_CANCEL,
    FRAME_BLOCK,
    FRAME_WAIT, /* the next block is still on its way to the holder */
    FRAME_END,  /* a listing is complete, or nothing more will come */

    FRAME_REST, /* a ping that says how long its sender may now be silent */
    FRAME_KINDS,
};

enum ending { ENDING_MISSING, ENDING_COMPLETE, ENDING_BUSY };

/* A bit for each block of a span. */
struct span_mask {
    uint64_t words[FRAME_SPAN / 64];
};

static inline bool span_has(const struct span_mask *mask, uint64_t bit)
{
    return bit < FRAME_SPAN && (mask->words[bit / 64] >> bit % 64 & 1);
}

static inline void span_set(struct span_mask *mask, uint64_t bit)
{
    if (bit < FRAME_SPAN)
        mask->words[bit / 64] |= UINT64_C(1) << bit % 64;
}

/* What a query or a request is for. */
struct wish {
    bool listing;
    bool opening;  /* the first query for a file that is being opened, which is the one counted */
    bool contends; /* the asker will go to the origin for what nobody has */
    uint64_t first, count;
    bool share; /* its share of a crowd's work, and so not where it reads */
};

/* What a reply says beyond the stamp. */
struct offer {
    bool published; /* by the host that replies, so it is current */
    bool gone;      /* there is no such name */
    bool stored;    /* some of the file, or the listing, is there to be had */
    bool busy;      /* it is serving a host other than the asker */
    struct version version;
    double age;              /* since it was known to be current */
    struct span_mask have;   /* cached, as far as can be told without opening the file */
    struct span_mask coming; /* being downloaded */
    struct span_mask asking; /* about to be, unless a peer has them */
};

struct advert {
    uint64_t host, serial;
    bool publishes;
    size_t count;
    uint64_t neighbours[FRAME_MAX_NEIGHBOURS];
};

struct demand {
    uint64_t key, size;
    double frequency;
    char name[HABIT_MAX_NAME + 1]; /* from the root, encoded as in a URL */
};

struct frame {
    enum frame_kind kind;
    uint64_t host; /* the first sender, but for an advert or a message */
    struct advert advert;
    uint64_t serial, room; /* of demands, whose list is the `bytes` */
    unsigned rest;         /* seconds, up to 255 */

    struct peer_message message;
    struct peer_stamp stamps[PEER_STAMPS_PER_MESSAGE]; /* where a decoded table points */
    struct wish wish;                                  /* with a query or a GET */
    struct offer offer;                                /* with a reply */
    const char *path;                                  /* with a GET, or a query for a listing */
    char decoded_path[MANIFEST_MAX_PATH + 1];

    uint64_t to, ticket;
    unsigned hops_left;
    uint64_t digest; /* a GET's version */
    uint64_t query;  /* the counted query that led to a GET or a FOUND, or 0 */
    uint64_t block;
    enum ending ending;
    const uint8_t *bytes; /* lent */
    size_t length;
};

static inline bool frame_is_routed(enum frame_kind kind)
{
    return kind >= FRAME_GET && kind <= FRAME_END;
}

/* Appends. The path must fit. */
void frame_encode(const struct frame *frame, struct buffer *out);

/* The frame borrows from the bytes. False if they are no frame. */
bool frame_decode(const uint8_t *bytes, size_t length, struct frame *frame);

/* The lists within a frame of demands, and within the blocks of a listing. */
struct wire;
void frame_put_demand(const struct demand *demand, struct buffer *out);
bool frame_take_demand(struct wire *wire, struct demand *demand);
void frame_put_listing(const struct listing *listing, double age, struct buffer *out);

/* On success the caller clears the listing. */
bool frame_take_listing(const void *bytes, size_t length, struct listing *listing, double *age);
