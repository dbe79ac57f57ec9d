/* Fetches and parses a folder's listing, by GET or by WebDAV's PROPFIND, whichever serves better.
 */
#pragma once

#include "origin/listing/listing.h"
#include "origin/origin.h"

enum webdav_support {
    WEBDAV_POSSIBLE, /* GET, and PROPFIND too if that leaves sizes open */
    WEBDAV_FAILING,  /* likewise, but PROPFIND has had only server errors, and is not retried */
    WEBDAV_ABSENT,
    WEBDAV_BESIDE, /* PROPFIND has added to an index */
    WEBDAV_ALONE,  /* GET has given no index where PROPFIND has */
};

/* What has been learned of a server, so that most folders cost one request. Starts zeroed. */
struct list_habits {
    enum webdav_support webdav;
    bool html_only;   /* its JSON is of an unknown shape */
    bool vague_dates; /* its 304 does not say which date the page has */
};

/* On success the callee may take over `listing`, leaving it zeroed. */
typedef void list_done_fn(void *owner, int result, struct listing *listing,
                          const struct error *error);

/* Whether a page of links has most of the folder's earlier names. If not, it may be a login page.
 */
typedef bool list_familiar_fn(void *owner, const struct listing *listing);

struct list_order {
    const char *url;            /* ends in a slash */
    struct list_habits *habits; /* outlives the request */
    list_familiar_fn *familiar; /* NULL for a folder not seen before */
    enum listing_detail known;  /* of the folder's last listing */
    bool any_links;             /* files outside the folder are entries too */
    const char *validator;      /* of the last listing, or empty */
};

/* Gives the whole listing or none. Fails with -ENOTDIR if the server answers with something that
 * is no listing. */
struct request *list_start(struct origin *origin, const struct list_order *order,
                           list_done_fn *done, void *owner);
