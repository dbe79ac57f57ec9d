/* Opening and reading files. A handle reads one version of its file, or fails with ESTALE. */
#pragma once

#include "engine/core/waiter.h"

#include <stdint.h>

#define FILE_MAX_READ (UINT64_C(1) << 20)

struct open_object;
struct handle;
struct node;

/* Zeroed, apart from the first three. */
struct opening {
    struct node *node;
    uint64_t caller; /* the opening thread */
    /* The engine's own, on a node that no folder lists. It gets the newest version, whatever the
     * node says, and changes nothing that a program sees. */
    bool internal;

    struct handle *handle;
    bool direct;     /* reads must bypass the kernel's page cache */
    bool keep_pages; /* pages that the kernel has from earlier opens may stay */
    bool awaited_update, cold;
    struct open_object *reserve; /* from the first try, in case the retry finds nothing that fits */
    unsigned changes;
    uint64_t awaited_log; /* the open has succeeded, but waits for this many logs to end */
    bool repeated;        /* it is the retry after an ESTALE */
};

/* Loop thread. -ESTALE means that the name now has another node, and that the caller should look
 * it up and open again, as the kernel does. */
int file_open(struct engine *engine, struct waiter *waiter, struct opening *opening);

/* Loop thread, once every read has been answered. */
void file_close(struct handle *handle);

/* Zeroed, apart from the first four. */
struct reading {
    struct handle *handle;
    uint64_t offset;
    size_t length; /* at most FILE_MAX_READ; cut short at the end of the file, and only there */
    char *bytes;

    struct waiter waiter;
    uint32_t missing; /* a bit for each block, from the first */
    double started_at;
    bool planned, has_fetched;
};

/* Any thread. Returns true if the cache had all the bytes. If not, the caller must post the
 * reading's waiter, and call file_read_on() from there. */
bool file_read(struct reading *reading);

/* Loop thread. Returns 0 when every byte is there. */
int file_read_on(struct reading *reading);

/* Loop thread, for an internal handle. Returns 0 once every block is on disk. */
int file_fill(struct waiter *waiter, struct handle *handle);

/* Any thread: the handle will be read from `offset` for `length` bytes (0: to the end) at
 * `rate` bytes a second. Returns 0 or -EINVAL. */
int file_declare(struct handle *handle, uint64_t offset, uint64_t length, double rate);

/* For engine.c. */
void file_close_all(struct engine *engine);
