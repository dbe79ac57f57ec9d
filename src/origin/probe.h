/* Asks what a URL is without fetching it: a folder, or a file of which size and version.
 *
 * HEAD comes first. Where that is refused, finds nothing or gives no size, one byte is asked for;
 * as a last resort the body is counted. */
#pragma once

#include "origin/origin.h"
#include "origin/version.h"

/* Where counting gives up, since a live stream never ends. */
#define PROBE_MAX_COUNTED (INT64_C(16) << 30)

struct probe_result {
    bool folder;            /* the server redirected to a URL that ends in a slash */
    bool page;              /* the content is HTML or JSON, so it could be a listing */
    struct version version; /* of a file; the size is known */
    int64_t date;           /* the server's clock, in seconds since 1970 */
};

typedef void probe_done_fn(void *owner, int result, const struct probe_result *found,
                           const struct error *error);

/* With a trusted `known` version the request is conditional, and `known` is the result if the
 * file has not changed. `known` may be NULL. */
struct request *probe_start(struct origin *origin, const char *url, const struct version *known,
                            probe_done_fn *done, void *owner);

/* One HEAD, to see that `url` still answers. Of the result only `folder` is reliable. */
struct request *probe_reach(struct origin *origin, const char *url, probe_done_fn *done,
                            void *owner);
