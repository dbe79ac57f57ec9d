/* Other hosts' requests. They are answered from the cache or the published folder alone: nothing
 * is ever fetched for them. Requests take turns by the block, and the loop's other work goes
 * between. */
#include "base/clock.h"
#include "base/memory.h"
#include "mobile/peer/state/state.h"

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

struct request_of_peer {
    struct list link;
    struct peers *peers;
    uint64_t asker, ticket, key, digest, next, end;
    bool is_listing, loading, cancelled, waiting;
    struct object_ref *ref;
    struct buffer listing;
    double told_at, moved_at;
};

static struct request_of_peer *request_of(struct list *link)
{
    return container_of(link, struct request_of_peer, link);
}

void server_open(struct peers *peers)
{
    list_init(&peers->server.requests);
    list_init(&peers->server.idle_refs);
    peers->server.throttle.rate = (double)peers->config->peer_rate;
}

static void destroy(struct request_of_peer *request)
{
    list_remove(&request->link);
    object_ref_release(request->ref);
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
    struct server *server = &request->peers->server;
    const struct object *object =
        request->ref ? source_object(request->peers->engine, request->key) : NULL;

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
    traffic_route(request->peers, request->asker,
                  &(struct frame){FRAME_END, .ticket = request->ticket,
                                  .ending = complete ? ENDING_COMPLETE : ENDING_MISSING});
    retire(request);
}

void server_close(struct peers *peers)
{
    list_for_each(link, &peers->server.requests)
        destroy(request_of(link));
    list_for_each(link, &peers->server.idle_refs)
        destroy(request_of(link));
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
    peers_soon(request->peers);
}

static void begin(struct peers *peers, const struct frame *get)
{
    struct request_of_peer *request = memory_new(struct request_of_peer);
    char *url = source_url(peers->engine, get->path, get->wish.listing);
    struct listing listing;

    *request = (struct request_of_peer){.peers = peers,
                                        .asker = get->host,
                                        .ticket = get->ticket,
                                        .key = source_key(peers->engine, url),
                                        .digest = get->digest,
                                        .is_listing = get->wish.listing,
                                        .moved_at = clock_seconds()};
    peers->server.request_count++;
    peers->server.listing_count += request->is_listing;
    list_append(&peers->server.requests, &request->link);
    if (!request->is_listing) {
        request->next = get->wish.first;
        request->end = get->wish.first + get->wish.count;
        request->ref = peers->publisher ? NULL : object_ref_to_read(peers->engine, url);
    } else if (!peers->publisher) {
        request->loading = true;
        source_load_listing(peers->engine, url, on_listing, request);
    } else if (publisher_list(peers, get->path, &listing)) {
        on_listing(request, &listing, 0);
        listing_clear(&listing);
    }
    free(url);
}

void server_hear(struct peers *peers, const struct frame *frame)
{
    struct server *server = &peers->server;

    peers_soon(peers);
    if (frame->kind == FRAME_CANCEL) {
        list_for_each(link, &server->requests)
            request_of(link)->cancelled |=
                request_of(link)->asker == frame->host && request_of(link)->ticket == frame->ticket;
    } else if (!peers->shares || server->request_count >= MOST_REQUESTS ||
               (frame->wish.listing && server->listing_count >= MOST_LISTINGS)) {
        traffic_route(peers, frame->host,
                      &(struct frame){FRAME_END, .ticket = frame->ticket,
                                      .ending = peers->shares ? ENDING_BUSY : ENDING_MISSING});
    } else {
        begin(peers, frame);
    }
}

static int read_block(struct request_of_peer *request, char *room, struct frame *frame)
{
    frame->bytes = (const uint8_t *)room;
    if (request->is_listing) {
        frame->bytes = (const uint8_t *)request->listing.bytes + request->next * BLOCK_BYTES;
        frame->length = block_length(request->listing.length, request->next);
        return 0;
    }
    if (request->peers->publisher)
        return publisher_read(request->peers, request->key, request->digest, request->next, room,
                              &frame->length);
    if (!request->ref)
        return -ENOENT;
    const struct version *version = object_ref_version(request->ref);

    if (version && (!version->trusted || version_digest(version) != request->digest))
        return -ESTALE;
    int result = object_ref_read(request->ref, request->next, room);

    if (result == 0 && version)
        frame->length = block_length((uint64_t)version->size, request->next);
    return result;
}

/* Returns whether it has sent a block. The request may have ended either way. */
static bool serve(struct request_of_peer *request)
{
    struct peers *peers = request->peers;
    const struct connection *way = traffic_way_to(peers, request->asker);
    struct frame frame = {FRAME_BLOCK, .ticket = request->ticket, .block = request->next};
    char room[BLOCK_BYTES];

    if (request->loading)
        return false;
    if (request->cancelled || !way || request->next == request->end) {
        end(request, request->listing.length && request->next == request->end);
        return false;
    }
    if (!connection_has_room(way) || !throttle_is_open(&peers->server.throttle, clock_seconds()))
        return false;
    int result = read_block(request, room, &frame);

    request->waiting = result == -EINPROGRESS;
    if (result < 0 && !request->waiting)
        end(request, false);
    if (result < 0)
        return false;
    traffic_route(peers, request->asker, &frame);
    throttle_spend(&peers->server.throttle, frame.length);
    peers->server.served_bytes += request->is_listing ? 0 : frame.length;
    request->moved_at = clock_seconds();
    if (++request->next == request->end && !request->is_listing)
        retire(request);
    return true;
}

/* Each asker's oldest request goes first, since that is the one its reader will reach first. */
void server_work(struct peers *peers)
{
    struct server *server = &peers->server;
    uint64_t askers[BLOCKS_PER_TURN];
    size_t count = 0;

    list_for_each(link, &server->requests) {
        uint64_t asker = request_of(link)->asker;
        size_t turn = 0;

        while (turn < count && askers[turn] != asker)
            turn++;
        if (turn == count && count < BLOCKS_PER_TURN && serve(request_of(link)))
            askers[count++] = asker;
    }
    if (!count)
        return;
    /* Those who have had a block go behind those who have not. */
    struct list served;

    list_init(&served);
    list_for_each(link, &server->requests) {
        for (size_t turn = 0; turn < count; turn++) {
            if (askers[turn] == request_of(link)->asker) {
                list_remove(link);
                list_append(&served, link);
            }
        }
    }
    list_splice(&server->requests, &served);
    peers_soon(peers);
}

void server_tick(struct peers *peers)
{
    struct server *server = &peers->server;
    double now = clock_seconds(), origin_at = origin_progress_at(source_origin(peers->engine));

    while (server->idle_count && now > request_of(server->idle_refs.next)->moved_at + HOLD_SECONDS)
        drop_oldest_ref(server);
    list_for_each(link, &server->requests) {
        struct request_of_peer *request = request_of(link);

        if ((request->waiting || request->loading) && now > request->told_at + WAIT_SECONDS &&
            now < MAX(request->moved_at, origin_at) + ALIVE_SECONDS) {
            request->told_at = now;
            traffic_route(peers, request->asker,
                          &(struct frame){FRAME_WAIT, .ticket = request->ticket});
        }
        /* Its asker has long given up, and the word has been lost. */
        request->cancelled |= now > request->moved_at + 2 * source_config(peers->engine)->timeout;
    }
}
