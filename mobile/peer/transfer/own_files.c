/* A publishing host's own requests, which are answered from the published folder. */
#include "base/block.h"
#include "mobile/peer/transfer/peer_fetch.h"

#include <errno.h>

/* The request starts over after this much, which is when it can be paused. */
#define BYTES_PER_TURN MIB

void own_files_read(struct peer_fetch *fetch)
{
    struct upstream_request *request = fetch->request;

    while (upstream_is_held(request)) {
        const char *bytes = NULL;
        int result = fetch->bytes < BYTES_PER_TURN
                         ? publisher_read(fetch->peers, &fetch->reader, request->key,
                                          version_digest(&request->version),
                                          request->offset / BLOCK_BYTES, &bytes)
                         : -EINPROGRESS;

        if (result == -EAGAIN)
            return;
        if (result == 0) {
            fetch->bytes += BLOCK_BYTES;
            answer_block(request, bytes);
        } else if (result == -EINPROGRESS) {
            upstream_restart(request);
        } else {
            answer_fail(request, -ESTALE, "the published file has changed, or cannot be read");
        }
    }
}

void own_files_take(struct peer_fetch *fetch)
{
    struct upstream_request *request = fetch->request;
    struct listing listing;

    fetch->phase = PEER_FETCH_READING;
    publisher_refresh(fetch->peers, request->key);
    const struct known_version *known = versions_find(fetch->peers, request->key);

    if (request->kind == UPSTREAM_LIST && publisher_list(fetch->peers, fetch->path, &listing)) {
        answer_listing(request, &listing, 0);
        listing_clear(&listing);
    } else if (request->kind == UPSTREAM_LIST || !known || !known->path) {
        answer_fail(request, -ENOENT, "not in the published folder");
    } else {
        struct version version = known_version_get(known);

        answer_version(request, &version, 0);
        own_files_read(fetch);
    }
}
