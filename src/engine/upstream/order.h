/* Something that the engine needs from outside: a listing, a file's version, or a range of it.
 *
 * An order is offered to each source, then to each once more, and then goes to the origin.
 * If that does not answer, the rounds are repeated. With no sources it is a request to the origin.
 *
 * 1. The owner's `done` is called once, never from within the call that placed the order, and not
 *    after order_cancel().
 * 2. The source that holds an order ends its turn with one of order_pass(), order_pass_until(),
 *    order_restart() or an answer. It may lose the order at any time; see source.h.
 * 3. An order that has ended ignores every call, and is freed on a later turn of the loop.
 *
 * Loop thread only. */
#pragma once

#include "base/list.h"
#include "origin/browse.h"
#include "origin/download.h"
#include "origin/probe.h"

struct engine;

enum order_kind { ORDER_LIST, ORDER_DESCRIBE, ORDER_FETCH };

enum order_round {
    ORDER_FIRST, /* take it if that is better than any origin */
    ORDER_SECOND /* take it if that is better than the origin as it is now */
};

/* Where bytes come from. */
enum supplier { SUPPLIER_ORIGIN, SUPPLIER_BROADCAST, SUPPLIER_PEERS, SUPPLIERS };

struct order_sink {
    struct download_sink download;

    /* Whether the order now waits for bytes that will come unasked, and so takes up no link. */
    void (*waiting)(void *owner, bool waiting);
};

struct order {
    /* For sources and owners to read. */
    struct engine *engine;
    enum order_kind kind;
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
    struct request *request; /* while it is with the origin */
    uint64_t leg_end;        /* how far that request goes */
    enum supplier supplier;  /* of the answer or the bytes being handed over */
    double age;              /* seconds since the answer was last known to be current */

    /* The rest belongs to order.c, leg.c and supply.c. */
    struct list link;
    unsigned step;
    bool due, paused, waiting, impatient, was_patient, vouched;
    uint64_t limit, leg_left;
    double asked_at, leg_began_at;
    int result;
    struct error error;
    browse_familiar_fn *familiar;
    browse_done_fn *listed;
    probe_done_fn *described;
    const struct order_sink *sink;
    void *owner;
};

/* For owners. The arguments are those of browse_start(), probe_start() and download_start(). */
struct order *order_list(struct engine *engine, const char *url, double cached_age,
                         browse_familiar_fn *familiar, browse_done_fn *done, void *owner);
struct order *order_describe(struct engine *engine, const char *url, const struct version *known,
                             double cached_age, probe_done_fn *done, void *owner);
struct order *order_fetch(struct engine *engine, const struct download_order *download, bool linear,
                          const struct order_sink *sink, void *owner);
void order_hurry(struct order *order);
void order_pause(struct order *order, bool pause);
void order_cancel(struct order *order);

/* Whether a whole block just handed over may be used. If not, the order will bring it again. */
bool order_accepts(struct order *order, uint64_t block, const char *bytes);

/* For sources. */
void order_pass(struct order *order);

/* The same, but the origin fetches only up to `end`, after which the order starts over for the
 * rest. */
void order_pass_until(struct order *order, uint64_t end);

/* Offers it to every source anew, on a later turn of the loop. */
void order_restart(struct order *order);

/* The holder keeps the order, but has nothing to do for it but wait. */
void order_wait(struct order *order);

/* The callee may take over the listing's entries. */
void order_answer_listing(struct order *order, struct listing *listing, double age);

/* Answers an order to describe. For one to fetch, it gives the version, and the holder goes on
 * unless the order has ended because the file has changed. */
void order_answer_version(struct order *order, const struct version *version, double age);

/* The block at `offset`. The last one ends the order. */
void order_answer_block(struct order *order, const char *bytes);

void order_fail(struct order *order, int result, const char *reason);

/* For leg.c and supply.c. */
void order_advance(struct order *order);
void order_fall_back(struct order *order);
void order_finish(struct order *order, int result, void *answer);
