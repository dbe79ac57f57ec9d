/* A crowd divides the origin's work. The file is dealt out in parts, by the members' numbers, and
 * each fetches its own shortly before anyone's read-ahead gets there. Their links to the origin
 * then add up. Nothing depends on it: a part that its owner has not taken is fetched by the first
 * to reach it.
 */
#include "base/block.h"
#include "engine/fetch/inflight.h"
#include "engine/fetch/readahead.h"
#include "mobile/peer/transfer/peer_fetch.h"

enum { PART_BLOCKS = 4 };

/* The head of a chain is ahead of the others, by less than this. */
enum { MARGIN_BLOCKS = 16 };

bool shares_include(const struct peers *peers, const struct upstream_request *request)
{
    const struct client *client = peers->client;

    return request->kind == UPSTREAM_FETCH && request->key == client->share.key &&
           !request->hurried && request->offset >= client->share.first * BLOCK_BYTES &&
           request->end <= (client->share.first + PART_BLOCKS) * BLOCK_BYTES;
}

bool shares_drop(const struct peer_fetch *fetch)
{
    const struct object *object = cache_find(fetch->peers->engine->cache, fetch->request->key);

    if (object && object->opened)
        inflight_cancel_unwanted(object->opened);
    return !upstream_is_held(fetch->request);
}

static bool origin_is_idle(const struct peers *peers)
{
    list_for_each(link, &peers->engine->upstream->requests) {
        const struct upstream_request *request = container_of(link, struct upstream_request, link);

        if (upstream_is_at_server(request) || shares_include(peers, request))
            return false;
    }
    return true;
}

/* A fetch that follows a download of another member's, or NULL. */
static const struct peer_fetch *find_follower(const struct client *client)
{
    list_for_each(link, &client->fetches) {
        const struct peer_fetch *fetch = container_of(link, struct peer_fetch, link);

        if (fetch->phase == PEER_FETCH_GETTING && fetch->tier != TIER_HAS && fetch->wish.contends &&
            fetch->crowd.size > 1 && upstream_is_held(fetch->request))
            return fetch;
    }
    return NULL;
}

void shares_take_next(struct peers *peers)
{
    struct client *client = peers->client;
    const struct peer_fetch *fetch = find_follower(client);

    if (!fetch || peers->engine->core->config->metered || !origin_is_idle(peers))
        return;
    uint64_t key = fetch->request->key, members = fetch->crowd.size;
    const struct object *object = cache_find(peers->engine->cache, key);
    struct consumer *reader = object && object->opened ? readahead_leader(object->opened) : NULL;

    if (!reader)
        return;
    uint64_t part = divide_up(reader->plan.filled + MARGIN_BLOCKS, PART_BLOCKS);

    part += (fetch->crowd.place + members - part % members) % members;
    if (client->share.key == key && client->share.first == part * PART_BLOCKS)
        return;
    client->share.key = key;
    client->share.first = part * PART_BLOCKS;
    readahead_fetch_beyond(reader, client->share.first, client->share.first + PART_BLOCKS);
}
