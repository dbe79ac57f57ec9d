/* Fetches and parses a folder's listing, by GET or by WebDAV's PROPFIND, whichever serves better.
 */
#pragma once

#include "origin/listing/listing.h"
#include "origin/origin.h"

/* What has been learned of a server, so that most folders cost one request. Starts zeroed. */
enum webdav_support {
    WEBDAV_POSSIBLE, /* GET, and PROPFIND too if that leaves sizes open */
    WEBDAV_ABSENT,
    WEBDAV_ALONE, /* GET has given no index where PROPFIND has */
};

/* On success the callee may take over `listing`, leaving it zeroed. */
typedef void list_done_fn(void *owner, int result, struct listing *listing,
                          const struct error *error);

/* Whether a page of links has most of the folder's earlier names. If not, it may be a login page.
 */
typedef bool list_familiar_fn(void *owner, const struct listing *listing);

/* `familiar` is NULL for a folder not seen before. `url` ends in a slash, and `webdav` outlives the
 * request. Fails with -ENOTDIR if the server answers with something that is no listing. */
struct request *list_start(struct origin *origin, const char *url, enum webdav_support *webdav,
                           list_familiar_fn *familiar, list_done_fn *done, void *owner);
