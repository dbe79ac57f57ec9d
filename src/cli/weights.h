/* How popular a broadcast's files are: from lines of "WEIGHT PATH", or from an access log. */
#pragma once

#include "base/error.h"
#include "base/map.h"

struct weights {
    struct map by_key; /* of doubles */
    const char *url;   /* of the folder, if they are from a log */
};

/* Into zeroed weights, which need clearing even after a failure. `url` must outlive them. */
int weights_read(struct weights *weights, const char *path, struct error *error);
int weights_read_log(struct weights *weights, const char *path, const char *url,
                     struct error *error);
void weights_clear(struct weights *weights);

/* For a path from the folder; the context is the weights. */
double weights_of(void *context, const char *path);
