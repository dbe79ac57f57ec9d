/* Opening and reading files. A handle reads one version of its file, or fails with ESTALE. */
#pragma once

#include "engine/core/offload.h"
#include "engine/fetch/fetcher.h"

#define FILE_MAX_READ (UINT64_C(1) << 20)

struct files;
struct handle;
struct node;

enum open_kind {
    OPEN_FIRST, /* a program's */
    OPEN_RETRY, /* the kernel's one repeat of an open that was answered with ESTALE */
    /* The engine's own, on a node that no folder lists. It gets the newest version, whatever the
     * node says, and changes nothing that a program sees. */
    OPEN_INTERNAL,
};

/* An open goes through these in order and skips those that it does not need. If its object fails
 * before BINDING has ended, it goes back to CHOOSING. docs/architecture.md draws them. */
enum open_phase {
    OPEN_NEW,
    OPEN_CHOOSING, /* between a pin's old version and its new one, which may be whole in a moment */
    OPEN_LOADING,  /* a cached object's record, from the index */
    OPEN_FETCHING, /* a new object's first bytes, whose reply fixes the version */
    OPEN_CHECKING, /* whether a cached version is current */
    OPEN_FILLING,  /* all of a file that will come unasked */
    OPEN_BINDING,  /* the node to the version; this never waits */
    OPEN_LOGGING,  /* it has succeeded, and waits for a source's log to reach the disk */
    OPEN_ENDED,
};

/* Zeroed, apart from the first three. */
struct opening {
    struct node *node;
    uint64_t caller; /* the opening thread */
    enum open_kind kind;

    /* The outcome. */
    struct handle *handle;
    bool direct;     /* reads must bypass the kernel's page cache */
    bool keep_pages; /* pages that the kernel has from earlier opens may stay */
    bool cold;       /* the file was not cached */
    int backing;     /* the kernel's id of the data file that the kernel is to read, or 0 */

    enum open_phase phase;
    double started_at;
    int64_t started_ms;          /* by the wall clock */
    bool on_fallback;            /* it has been given a pin's older version */
    bool met_fallback;           /* and so has had its one wait for the newer */
    bool checked;                /* it has asked whether its version is current */
    bool relisted;               /* and, with no answer, for its folder's listing */
    unsigned changes;            /* of the file, under an internal open */
    struct open_object *reserve; /* from the first try, in case the retry finds nothing that fits */
    uint64_t awaited_logs;
};

/* Loop thread. -ESTALE means that the name now has another node, and that the caller should look
 * it up and open again, as the kernel does. */
int file_open(struct files *files, struct waiter *waiter, struct opening *opening);

/* Loop thread, once every read has been answered. */
void file_close(struct handle *handle);

/* Zeroed, apart from `handle`, `bytes`, and the offset and length in `pending`. The length is at
 * most FILE_MAX_READ; it is cut short at the end of the file, and only there. */
struct reading {
    struct handle *handle;
    char *bytes;
    struct pending_read pending;

    struct offload offload; /* copies blocks from the disk for the loop */
    uint32_t damaged;       /* what that found, a bit for each block */
    double started_at;
    bool planned, has_fetched;
    bool pausing; /* before it tries again, in an outage */
};

/* Any thread. Returns true if the cache had all the bytes. If not, the caller must post the
 * reading's waiter, and call file_read_on() from there. */
bool file_read(struct reading *reading);

/* Any thread. Whether every block is cached. */
bool file_is_whole(const struct handle *handle);

/* Loop thread. Returns 0 when every byte is there. */
int file_read_on(struct reading *reading);

/* Loop thread, for an internal handle. Returns 0 once every block is on disk. */
int file_fill(struct waiter *waiter, struct handle *handle);

/* Any thread: the handle will be read from `offset` for `length` bytes (0: to the end) at
 * `rate` bytes a second. Returns 0 or -EINVAL. */
int file_declare(struct handle *handle, uint64_t offset, uint64_t length, double rate);
