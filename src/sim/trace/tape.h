/* A trace in the form that is replayed: objects numbered from 0 with their first-seen sizes in
 * memory, and the requests in a spool. A zeroed struct is an empty tape.
 *
 * A tape is appended to, sealed, and then read by any number of threads. After a failure it can
 * only be cleared. */
#pragma once

#include "sim/trace/numbering.h"
#include "sim/trace/spool.h"

enum { TAPE_BATCH = 4096, TAPE_MAX_OBJECTS = 500000000 };

#define TAPE_NEVER UINT64_MAX

struct tape {
    uint64_t requests, unique_bytes;
    uint32_t objects;
    uint64_t *sizes; /* by object */

    /* tape.c only. */
    size_t size_room;
    struct numbering numbering;
    struct spool order;  /* each request's object */
    struct spool future; /* when each request's object comes next, last request first */
};

/* At most TAPE_BATCH requests. */
int tape_append(struct tape *tape, const struct trace_request *requests, size_t count,
                struct error *error);

/* Ends the appending. `with_future` prepares for tape_read_future(). */
int tape_seal(struct tape *tape, bool with_future, struct error *error);

/* The objects of `count` requests, from request `first` on. */
int tape_read(const struct tape *tape, uint64_t first, size_t count, uint32_t *objects,
              struct error *error);

/* For each of those requests, the index of the next one for the same object, or TAPE_NEVER. */
int tape_read_future(const struct tape *tape, uint64_t first, size_t count, uint64_t *next,
                     struct error *error);

void tape_clear(struct tape *tape);
