/* Something that the engine needs from outside: a listing, a file's version, or a range of it.
 *
 * A request is offered to each source that is no server, then to each once more, and then goes to
 * a server. If that does not answer, it starts over. docs/architecture.md draws the phases.
 *
 * 1. The owner's `done` is called once, never from within upstream_ask(), and not after
 *    upstream_cancel().
 * 2. At most one source holds a request. It may lose it at any time.
 * 3. A request that has ended ignores every call, and is freed on a later turn of the loop.
 *
 * Loop thread only. */
#pragma once

#include "base/buffer.h"
#include "base/list.h"
#include "origin/listing/listing.h"
#include "origin/version.h"

struct source;
struct upstream;

enum upstream_kind {
    UPSTREAM_LIST,
    UPSTREAM_DESCRIBE,
    UPSTREAM_FETCH,
    UPSTREAM_REACH, /* whether the URL answers at all; for servers only */
    UPSTREAM_LOAD,  /* a file that is no part of the tree, into memory; likewise */
};

enum upstream_phase {
    UPSTREAM_QUEUED,    /* nobody holds it; it waits for the dispatcher */
    UPSTREAM_OFFERED,   /* a source that is no server is working on it */
    UPSTREAM_AWAITING,  /* its holder waits for bytes that will come unasked */
    UPSTREAM_SENT,      /* a server has it, and has not answered yet */
    UPSTREAM_RECEIVING, /* the server's reply has begun */
    UPSTREAM_ENDED,
};

enum upstream_round {
    ROUND_FIRST, /* take it if that is better than any server */
    ROUND_SECOND /* take it if that is better than the servers as they are now */
};

struct upstream_answer {
    struct listing *listing; /* the owner may take over its entries */
    struct version version;  /* of a file described; after -ESTALE, what is known of the new one */
    bool folder;             /* what was to be described is a folder */
    bool page;               /* it is HTML or JSON, so it could be a listing */
    int64_t date;            /* the server's clock, in seconds since 1970 */
    double age;              /* seconds since the answer was last known to be current */
    struct buffer
        *bytes; /* that were loaded, for the owner to take over; NULL if `version` holds */
    const struct source *server; /* that was asked last, or NULL */
    bool from_server;
    bool kept;         /* a server had it from before, so its speed tells nothing of the link */
    const char *cause; /* of a failure */
};

typedef void upstream_done_fn(void *owner, int result, const struct upstream_answer *answer);

/* Where the bytes of a fetch go. */
struct upstream_sink {
    /* The version is known, and bytes may follow. If `linear`, the whole file will come, from its
     * first byte. A server calls it for each reply. */
    void (*begun)(void *owner, const struct upstream_answer *answer, const char *content_type,
                  bool linear);

    /* In order, but a new reply or holder starts at a block's first byte, or the file's. */
    void (*bytes)(void *owner, uint64_t offset, const char *bytes, size_t length);

    /* The request's `passive` has changed. */
    void (*passive)(void *owner, bool passive);
};

struct upstream_request {
    /* The owner sets these, and sources read them. */
    enum upstream_kind kind;
    struct version version; /* to fetch: the size always, the rest if `bound` */
    bool bound;             /* to describe or load: `version` is the one cached */
    double cached_age;      /* of the answer that the owner could make do with, or INFINITY */
    uint64_t offset, end;   /* what is still to be fetched */
    bool linear;            /* the server sends the file from its first byte, whatever is asked */
    bool direct;            /* only servers are asked, each once, and no EVENT_SEEN is sent */
    bool hasty;             /* a server gets only a brief try, whatever its health */
    bool patient;           /* a server that is DOWN gets a full try all the same */
    bool hurried, paused;   /* see upstream_hurry() and upstream_pause() */
    /* May be NULL. Whether a page of links has most of the folder's earlier names. */
    bool (*familiar)(void *owner, const struct listing *listing);
    enum listing_detail known;                 /* of the listing that the owner has */
    char validator[LISTING_MAX_VALIDATOR + 1]; /* that listing's, if it may be `unchanged` */
    const struct source *giver;                /* of `version`, or NULL if that is not known */
    struct load_range {
        uint64_t offset, length; /* a length of 0 is all of it, */
        uint64_t most;           /* if that is no more than this */
    } load;
    const struct upstream_sink *sink;

    /* For sources to read. */
    struct upstream *upstream;
    void *owner;
    struct list link;
    char *url;        /* the file's identity, which need not be where a server is */
    const char *path; /* `url` after the mounted URL: "" or "/..." */
    uint64_t key;
    int64_t since; /* unless 0, nothing older will do, also from a proxy; see freshness_demand() */
    enum upstream_phase phase;
    enum upstream_round round;
    struct source *holder; /* the present or the last; NULL before the first */
    void *ticket;          /* the holder's own */
    double progress_at;
    bool passive;   /* it has been AWAITING, and no bytes have been asked for since */
    bool fell_back; /* a server has failed it, with no answer or with wrong bytes */

    /* The present or last try at a server. */
    struct {
        bool brief;    /* it ends if the server is silent for a moment, or refuses to connect */
        bool by_link;  /* it goes where the listing's link leads, not to the plain URL */
        bool for_tail; /* the file has grown to `version`, and its last bytes are being asked for */
        bool by_bucket;   /* a listing is asked of a bucket's root, not of the folder's URL */
        bool switched;    /* the other way has failed, */
        int first_result; /* with this, and with `error` */
        bool vouched;     /* a source checks the bytes, so the server's validators do not matter */
        bool differs;     /* and they have turned out to be wrong; `version` is the server's own */
        struct version version;
        uint64_t start, end, bytes_left;
        double sent_at, flowing_since;
    } try;

    /* The upstream layer's. */
    upstream_done_fn *done;
    struct list queue_link;
    size_t step;    /* through the rounds */
    uint64_t limit; /* of the next try, or 0 */
    bool had_full_try;
    int result; /* of the last server that failed it */
    struct error error;
    bool failed[]; /* by source */
};

/* For owners. Copies the fields of `pattern` that come before `upstream`. */
struct upstream_request *upstream_ask(struct upstream *upstream, const char *url,
                                      const struct upstream_request *pattern,
                                      upstream_done_fn *done, void *owner);

/* Somebody waits for it: it goes ahead of those not hurried. */
void upstream_hurry(struct upstream_request *request);

/* Stops or resumes a server's bytes. Another source ends its turn first. */
void upstream_pause(struct upstream_request *request, bool pause);
void upstream_cancel(struct upstream_request *request);

/* Takes it from its holder, and offers it to every source anew on a later turn of the loop. */
void upstream_restart(struct upstream_request *request);

static inline bool upstream_is_held(const struct upstream_request *request)
{
    return request->phase != UPSTREAM_QUEUED && request->phase != UPSTREAM_ENDED;
}

static inline bool upstream_is_at_server(const struct upstream_request *request)
{
    return request->phase == UPSTREAM_SENT || request->phase == UPSTREAM_RECEIVING;
}

/* For the upstream layer. */
const char *upstream_path_of(const struct upstream *upstream, const char *url);
void upstream_enter(struct upstream_request *request, enum upstream_phase phase);
void upstream_set_passive(struct upstream_request *request, bool passive);

/* Ends the request and calls its `done`. `answer` may be NULL. */
void upstream_finish(struct upstream_request *request, int result,
                     const struct upstream_answer *answer);
