/* Other hosts' requests. They are answered from the cache or the published folder alone: nothing
 * is ever fetched for them. Requests take turns by the block, and the loop's other work goes
 * between. */
#include "base/block.h"
#include "base/memory.h"
#include "engine/tree/folder.h"
#include "mobile/peer/transfer/transfer.h"

#include <errno.h>

enum {
    MOST_REQUESTS = 256,
    MOST_LISTINGS = 16,
    MOST_IDLE_REFS = 4,
    BLOCKS_PER_TURN = 4,
};

/* Opening a large or partial file costs more than holding it a moment for the next request. */
#define LEAST_HELD_BYTES (4 * MIB)
static const double HOLD_SECONDS = 0.5;

/* A follower is told to wait this often, for as long as the download gets anywhere. */
static const double WAIT_SECONDS = 0.4, ALIVE_SECONDS = 3;

/* A download from a peer shows its progress only by whole blocks. */
static const double BLOCK_SECONDS = 5;

struct request_of_peer {
    struct list link;
    struct peers *peers;
    uint64_t asker, ticket, key, digest, next, end;
    bool is_listing, loading, cancelled, waiting;
    struct object_ref *ref;
    struct block_reader *published;
    struct buffer listing;
    double told_at, moved_at;
};

static struct request_of_peer *request_of(struct list *link)
{
    return container_of(link, struct request_of_peer, link);
}

void server_open(struct peers *peers)
{
    peers->server = memory_new(struct server);
    list_init(&peers->server->requests);
    list_init(&peers->server->idle_refs);
    peers->server->throttle.rate = (double)peers->config->peer_rate;
}

static void destroy(struct request_of_peer *request)
{
    list_remove(&request->link);
    object_ref_release(request->ref);
    block_reader_close(request->published);
    buffer_clear(&request->listing);
    free(request);
}

static void drop_oldest_ref(struct server *server)
{
    server->idle_count--;
    destroy(request_of(list_pop(&server->idle_refs)));
}

static void retire(struct request_of_peer *request)
{
    struct server *server = request->peers->server;
    const struct object *object =
        request->ref ? cache_find(request->peers->engine->cache, request->key) : NULL;

    server->request_count--;
    server->listing_count -= request->is_listing;
    if (!object || (object->summary.size < LEAST_HELD_BYTES &&
                    object->summary.cached == object->summary.size)) {
        destroy(request);
        return;
    }
    request->moved_at = clock_seconds();
    list_remove(&request->link);
    list_append(&server->idle_refs, &request->link);
    if (++server->idle_count > MOST_IDLE_REFS)
        drop_oldest_ref(server);
}

static void end(struct request_of_peer *request, bool complete)
{
    routing_route(request->peers, request->asker,
                  &(struct frame){FRAME_END, .ticket = request->ticket,
                                  .ending = complete ? ENDING_COMPLETE : ENDING_MISSING});
    retire(request);
}

void server_close(struct peers *peers)
{
    list_for_each(link, &peers->server->requests)
        destroy(request_of(link));
    list_for_each(link, &peers->server->idle_refs)
        destroy(request_of(link));
    free(peers->server);
}

static void on_listing(void *owner, const struct listing *listing, double age)
{
    struct request_of_peer *request = owner;

    request->loading = false;
    if (listing)
        frame_put_listing(listing, age, &request->listing);
    if (request->listing.length > FRAME_MAX_LISTING)
        buffer_clear(&request->listing);
    request->end = block_count(request->listing.length);
    deferred_soon(&request->peers->work);
}

static void begin(struct peers *peers, const struct frame *get)
{
    struct request_of_peer *request = memory_new(struct request_of_peer);
    char *url = names_url(peers->engine->core, get->path, get->wish.listing);
    struct listing listing;

    *request = (struct request_of_peer){.peers = peers,
                                        .asker = get->host,
                                        .ticket = get->ticket,
                                        .key = names_key(peers->engine->core, url),
                                        .digest = get->digest,
                                        .is_listing = get->wish.listing,
                                        .moved_at = clock_seconds()};
    peers->server->request_count++;
    peers->server->listing_count += request->is_listing;
    list_append(&peers->server->requests, &request->link);
    if (!request->is_listing) {
        request->next = get->wish.first;
        request->end = get->wish.first + get->wish.count;
        request->ref =
            peers->publisher ? NULL : object_ref_to_read(peers->engine->fetcher, url, &peers->work);
    } else if (!peers->publisher) {
        request->loading = true;
        folder_load_listing(peers->engine->tree, url, on_listing, request);
    } else if (publisher_list(peers, get->path, &listing)) {
        on_listing(request, &listing, 0);
        listing_clear(&listing);
    }
    free(url);
}

void server_hear(struct peers *peers, const struct frame *frame)
{
    struct server *server = peers->server;

    deferred_soon(&peers->work);
    if (frame->kind == FRAME_CANCEL) {
        list_for_each(link, &server->requests)
            request_of(link)->cancelled |=
                request_of(link)->asker == frame->host && request_of(link)->ticket == frame->ticket;
    } else if (!peers->shares || server->request_count >= MOST_REQUESTS ||
               (frame->wish.listing && server->listing_count >= MOST_LISTINGS)) {
        routing_route(peers, frame->host,
                      &(struct frame){FRAME_END, .ticket = frame->ticket,
                                      .ending = peers->shares ? ENDING_BUSY : ENDING_MISSING});
    } else {
        begin(peers, frame);
    }
}

/* As object_ref_read(), for the request's next block. */
static int read_block(struct request_of_peer *request, struct frame *frame)
{
    const struct version *version = request->ref ? object_ref_version(request->ref) : NULL;
    const char *bytes = NULL;
    uint64_t size = version ? (uint64_t)version->size : 0;
    int result = 0;

    if (request->is_listing) {
        bytes = request->listing.bytes + request->next * BLOCK_BYTES;
        size = request->listing.length;
    } else if (request->peers->publisher) {
        result = publisher_read(request->peers, &request->published, request->key, request->digest,
                                request->next, &bytes);
        size = result == 0 ? (uint64_t)versions_find(request->peers, request->key)->size : 0;
    } else if (!request->ref ||
               (version && (!version->trusted || version_digest(version) != request->digest))) {
        result = -ENOENT;
    } else {
        result = object_ref_read(request->ref, request->next, &bytes);
    }
    frame->bytes = (const uint8_t *)bytes;
    frame->length = result == 0 ? block_length(size, request->next) : 0;
    return result;
}

enum turn {
    TURN_PASSED,  /* the request can do nothing now, or has ended */
    TURN_READING, /* its block is being read from the disk */
    TURN_SENT,    /* it has sent a block, and may have ended */
};

static enum turn serve(struct request_of_peer *request)
{
    struct peers *peers = request->peers;
    const struct connection *way = routing_way_to(peers, request->asker);
    struct frame frame = {FRAME_BLOCK, .ticket = request->ticket, .block = request->next};

    if (request->loading)
        return TURN_PASSED;
    if (request->cancelled || !way || request->next == request->end) {
        end(request, request->listing.length && request->next == request->end);
        return TURN_PASSED;
    }
    if (!connection_has_room(way) || !throttle_is_open(&peers->server->throttle, clock_seconds()))
        return TURN_PASSED;
    int result = read_block(request, &frame);

    request->waiting = result == -EINPROGRESS || result == -EAGAIN;
    if (result < 0 && !request->waiting)
        end(request, false);
    if (result < 0)
        return result == -EAGAIN ? TURN_READING : TURN_PASSED;
    routing_route(peers, request->asker, &frame);
    throttle_spend(&peers->server->throttle, frame.length);
    peers->server->served_bytes += request->is_listing ? 0 : frame.length;
    request->moved_at = clock_seconds();
    if (++request->next == request->end && !request->is_listing)
        retire(request);
    return TURN_SENT;
}

static bool includes(const uint64_t *askers, size_t count, uint64_t asker)
{
    while (count && askers[count - 1] != asker)
        count--;
    return count > 0;
}

/* Each asker's oldest request goes first, since that is the one its reader will reach first. */
void server_work(struct peers *peers)
{
    struct server *server = peers->server;
    uint64_t served[BLOCKS_PER_TURN], reading[MOST_REQUESTS];
    size_t served_count = 0, reading_count = 0;
    struct list behind;

    list_for_each(link, &server->requests) {
        uint64_t asker = request_of(link)->asker;

        if (served_count == BLOCKS_PER_TURN || includes(served, served_count, asker) ||
            includes(reading, reading_count, asker))
            continue;
        enum turn turn = serve(request_of(link));

        if (turn == TURN_SENT)
            served[served_count++] = asker;
        else if (turn == TURN_READING)
            reading[reading_count++] = asker;
    }
    if (!served_count)
        return;
    /* Those who have had a block go behind those who have not. */
    list_init(&behind);
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): a request leaves the list before it is freed
    list_for_each(link, &server->requests) {
        if (includes(served, served_count, request_of(link)->asker)) {
            list_remove(link);
            list_append(&behind, link);
        }
    }
    list_splice(&server->requests, &behind);
    deferred_soon(&peers->work);
}

bool server_is_busy(const struct peers *peers, uint64_t except)
{
    list_for_each(link, &peers->server->requests)
        if (request_of(link)->asker != except)
            return true;
    return false;
}

bool server_is_followed(const struct peers *peers, uint64_t key, const struct wish *wish)
{
    list_for_each(link, &peers->server->requests)
        if (request_of(link)->key == key && request_of(link)->end > wish->first &&
            request_of(link)->next < wish->first + wish->count)
            return true;
    return false;
}

void server_tick(struct peers *peers)
{
    struct server *server = peers->server;
    double now = clock_seconds(), supplied_at = MAX(upstream_heard_at(peers->engine->upstream),
                                                    peers->client->moved_at + BLOCK_SECONDS);

    while (server->idle_count && now > request_of(server->idle_refs.next)->moved_at + HOLD_SECONDS)
        drop_oldest_ref(server);
    list_for_each(link, &server->requests) {
        struct request_of_peer *request = request_of(link);

        if ((request->waiting || request->loading) && now > request->told_at + WAIT_SECONDS &&
            now < MAX(request->moved_at, supplied_at) + ALIVE_SECONDS) {
            request->told_at = now;
            routing_route(peers, request->asker,
                          &(struct frame){FRAME_WAIT, .ticket = request->ticket});
        }
        /* Its asker has long given up, and the word has been lost. */
        request->cancelled |= now > request->moved_at + 2 * peers->engine->core->config->timeout;
    }
}
