/* Loads one of the manifest's files from one server after another, until its owner is content. Loop
 * thread only. */
#pragma once

#include "engine/upstream/upstream.h"

struct load;

/* With 0, the owner may call load_reject() later. Otherwise no server is left, and `load->error`
 * has the cause. */
typedef void load_done_fn(struct load *load, int result, const struct upstream_answer *answer);

/* Embedded in its owner, and zeroed. */
struct load {
    struct upstream *upstream;
    char *url;
    struct upstream_request *pattern, *request;
    load_done_fn *done;
    bool *tried; /* by source */
    int result;  /* the failure that says most */
    struct error error;
    const struct source *server; /* that answered last */
};

/* `name` is in the root. */
void load_start(struct load *load, struct upstream *upstream, const char *name,
                const struct upstream_request *pattern, load_done_fn *done);

/* What came was no good. Another server is asked, or else `done` is called at once. */
void load_reject(struct load *load, int result, const char *cause);

/* Cancels it if need be, and zeroes it. */
void load_clear(struct load *load);
