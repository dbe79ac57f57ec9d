/* Something that the engine needs from outside: a listing, a file's version, or a range of it.
 *
 * A request is offered to each source, then to each once more, and then goes to the origin.
 * If that does not answer, the rounds are repeated. With no sources it is a request to the origin.
 *
 * 1. The owner's `done` is called once, never from within the call that placed the request, and not
 *    after upstream_cancel().
 * 2. The source that holds a request ends its turn with one of upstream_pass(),
 * upstream_pass_until(), upstream_restart() or an answer. It may lose the request at any time; see
 * source.h.
 * 3. A request that has ended ignores every call, and is freed on a later turn of the loop.
 *
 * Loop thread only. */
#pragma once

#include "base/list.h"
#include "origin/download.h"
#include "origin/list.h"
#include "origin/probe.h"

struct engine;

enum upstream_kind { UPSTREAM_LIST, UPSTREAM_DESCRIBE, UPSTREAM_FETCH };

enum upstream_round {
    ROUND_FIRST, /* take it if that is better than any origin */
    ROUND_SECOND /* take it if that is better than the origin as it is now */
};

/* Where bytes come from. */
enum supplier { SUPPLIER_ORIGIN, SUPPLIER_BROADCAST, SUPPLIER_PEERS, SUPPLIERS };

struct upstream_sink {
    struct download_sink download;

    /* Whether the request now waits for bytes that will come unasked, and so takes up no link. */
    void (*waiting)(void *owner, bool waiting);
};

struct upstream_request {
    /* For sources and owners to read. */
    struct engine *engine;
    enum upstream_kind kind;
    char *url;
    uint64_t key;            /* of the file; 0 with no sources */
    struct version version;  /* to fetch: the size always, the rest if `bound` */
    bool bound;              /* to describe: `version` is the one cached */
    double cached_age;       /* of the answer that the owner could make do with, or INFINITY */
    uint64_t offset, end;    /* what is still to be fetched */
    bool linear;             /* the origin sends the file from its first byte, whatever is asked */
    bool origin_failed;      /* with no answer, or with bytes that a source would not vouch for */
    struct version mirrored; /* the origin's own, where it was asked for a source's version */
    bool mirror_differs;     /* and its bytes have turned out to be others */
    bool ended, hurried;
    double progress_at;
    struct request *http;   /* while it is with the origin */
    uint64_t try_end;       /* how far that request goes */
    enum supplier supplier; /* of the answer or the bytes being handed over */
    double age;             /* seconds since the answer was last known to be current */

    /* The rest belongs to order.c, leg.c and supply.c. */
    struct list link;
    unsigned step;
    bool due, paused, waiting, impatient, was_patient, vouched;
    uint64_t limit, try_left;
    double asked_at, try_began_at;
    int result;
    struct error error;
    list_familiar_fn *familiar;
    list_done_fn *listed;
    probe_done_fn *described;
    const struct upstream_sink *sink;
    void *owner;
};

/* For owners. The arguments are those of list_start(), probe_start() and download_start(). */
struct upstream_request *upstream_list(struct engine *engine, const char *url, double cached_age,
                                       list_familiar_fn *familiar, list_done_fn *done, void *owner);
struct upstream_request *upstream_describe(struct engine *engine, const char *url,
                                           const struct version *known, double cached_age,
                                           probe_done_fn *done, void *owner);
struct upstream_request *upstream_fetch(struct engine *engine,
                                        const struct download_order *download, bool linear,
                                        const struct upstream_sink *sink, void *owner);
void upstream_hurry(struct upstream_request *request);
void upstream_pause(struct upstream_request *request, bool pause);
void upstream_cancel(struct upstream_request *request);

/* Whether a whole block just handed over may be used. If not, the request will bring it again. */
bool upstream_accepts(struct upstream_request *request, uint64_t block, const char *bytes);

/* For sources. */
void upstream_pass(struct upstream_request *request);

/* The same, but the origin fetches only up to `end`, after which the request starts over for the
 * rest. */
void upstream_pass_until(struct upstream_request *request, uint64_t end);

/* Offers it to every source anew, on a later turn of the loop. */
void upstream_restart(struct upstream_request *request);

/* The holder keeps the request, but has nothing to do for it but wait. */
void upstream_wait(struct upstream_request *request);

/* The callee may take over the listing's entries. */
void upstream_answer_listing(struct upstream_request *request, struct listing *listing, double age);

/* Answers a request to describe. For one to fetch, it gives the version, and the holder goes on
 * unless the request has ended because the file has changed. */
void upstream_answer_version(struct upstream_request *request, const struct version *version,
                             double age);

/* The block at `offset`. The last one ends the request. */
void upstream_answer_block(struct upstream_request *request, const char *bytes);

void upstream_fail(struct upstream_request *request, int result, const char *reason);

/* For leg.c and supply.c. */
void upstream_advance(struct upstream_request *request);
void upstream_fall_back(struct upstream_request *request);
void upstream_finish(struct upstream_request *request, int result, void *answer);
