#include "sim/stream/server.h"

#include "base/block.h"
#include "base/heap.h"
#include "base/memory.h"
#include "sim/distribution.h"
#include "stream/pbc.h"

#include <math.h>

/* A block of the experiment is one block of the pool, whatever their sizes. */

struct client {
    size_t title;
    double arrival;
    double follower_arrival; /* of the title's next client, once that is drawn; else infinite */
    uint64_t block;          /* the one it reads next, or waits for */
    double asked_at;
    bool waiting, storing;
    struct viewer viewer;
};

struct title {
    struct stream *stream;
    double *ready_at; /* by block: when its latest fetch ends */
    bool *kept;       /* by block, for the optimum */
    struct client *last_client;
};

struct server {
    struct server_config config;
    struct random random;
    struct choice *popularity;
    struct title *titles;
    struct client **clients; /* in order of arrival, drawn ahead of time; NULL once finished */
    size_t client_count, client_capacity;
    double drawn_until;
    struct heap events; /* clients, by when they next act */

    struct pool pool;
    struct pbc pbc;
    struct evaluator *evaluator;
    uint64_t evaluations;
    struct heap next_uses; /* the optimum's blocks, the furthest first */
    uint64_t cached;

    double now, link_free_at;
    uint64_t minutes, playing, fetches;
    double client_seconds, stalled_seconds; /* in this minute */
};

static void draw_clients(struct server *server, double until)
{
    while (server->drawn_until < until) {
        struct client *client = memory_new(struct client);

        server->drawn_until += draw_exponential(&server->random, server->config.mean_gap);
        client->arrival = server->drawn_until;
        client->follower_arrival = INFINITY;
        client->title = choice_draw(server->popularity, &server->random);

        struct title *title = &server->titles[client->title];
        if (title->last_client)
            title->last_client->follower_arrival = client->arrival;
        title->last_client = client;
        server->clients = memory_grow(server->clients, &server->client_capacity,
                                      server->client_count + 1, sizeof(*server->clients));
        heap_push(&server->events, client->arrival, server->client_count);
        server->clients[server->client_count++] = client;
    }
}

/* Uses that have passed lie below every future one, and would pile up there. */
static void forget_past_uses(struct server *server)
{
    struct heap future = {0};

    while (future.count < server->cached) {
        struct heap_entry use = heap_pop(&server->next_uses);

        heap_push(&future, use.key, use.item);
    }
    heap_clear(&server->next_uses);
    server->next_uses = future;
}

/* Belady's rule: keep the blocks needed soonest, which for the one just read is by the follower. */
static void read_optimally(struct server *server, const struct client *client)
{
    const struct server_config *config = &server->config;
    bool *kept = &server->titles[client->title].kept[client->block];

    server->fetches += !*kept;
    server->cached += !*kept;
    *kept = true;
    heap_push(&server->next_uses,
              -(client->follower_arrival + (double)client->block * config->block_seconds),
              client->title * config->title_blocks + client->block);
    if (server->cached > config->cache_blocks) {
        uint64_t victim = heap_pop(&server->next_uses).item;

        server->titles[victim / config->title_blocks].kept[victim % config->title_blocks] = false;
        server->cached--;
    }
    if (server->next_uses.count > 4 * server->cached)
        forget_past_uses(server);
}

/* Returns when the client's block will be there. */
static double ask(struct server *server, struct client *client)
{
    struct title *title = &server->titles[client->title];
    struct stream *robbed = NULL;
    uint64_t stolen = 0;

    if (stream_state(title->stream, client->block) != BLOCK_INVALID)
        return fmax(server->now, title->ready_at[client->block]);
    server->fetches++;
    server->link_free_at = fmax(server->link_free_at, server->now) + server->config.fetch_seconds;
    if (server->cached < server->config.cache_blocks) {
        server->cached++;
        client->storing = true;
    } else {
        client->storing = pool_steal(&server->pool, POOL_LEVELS - 1, &robbed, &stolen);
    }
    if (client->storing)
        stream_set_state(title->stream, client->block, BLOCK_IO);
    return title->ready_at[client->block] = server->link_free_at;
}

static void begin_playing(struct server *server, struct client *client)
{
    client->viewer = (struct viewer){
        .rate = BLOCK_BYTES / server->config.block_seconds, .weight = 1, .end = UINT64_MAX};
    stream_join(server->titles[client->title].stream, &client->viewer);
    server->playing++;
}

static void end_playing(struct server *server, size_t number)
{
    struct client *client = server->clients[number];
    struct title *title = &server->titles[client->title];

    stream_leave(title->stream, &client->viewer);
    if (title->last_client == client)
        title->last_client = NULL;
    free(client);
    server->clients[number] = NULL;
    server->playing--;
}

/* A client has one block of buffer: a longer wait sets it back for good. */
static void count_stall(struct server *server, const struct client *client)
{
    double minute_began = 60.0 * (double)(server->minutes - 1);

    server->stalled_seconds +=
        fmax(0, server->now - fmax(client->asked_at + server->config.block_seconds, minute_began));
}

static void deliver(struct server *server, size_t number)
{
    struct client *client = server->clients[number];
    struct stream *stream = server->titles[client->title].stream;
    uint64_t start = client->block * BLOCK_BYTES;

    if (client->storing)
        stream_set_state(stream, client->block, BLOCK_READY);
    client->waiting = client->storing = false;
    stream_move(stream, &client->viewer, start, start + BLOCK_BYTES, 0);
    count_stall(server, client);
    if (++client->block < server->config.title_blocks)
        heap_push(&server->events,
                  fmax(server->now, client->asked_at + server->config.block_seconds), number);
    else
        end_playing(server, number);
}

static void act(struct server *server, size_t number)
{
    struct client *client = server->clients[number];
    double ready_at = server->now;

    if (!client->waiting) {
        if (client->block == 0)
            begin_playing(server, client);
        client->asked_at = server->now;
        client->waiting = true;
        if (server->config.policy == SERVER_OPTIMUM)
            read_optimally(server, client);
        else
            ready_at = ask(server, client);
    }
    if (ready_at > server->now)
        heap_push(&server->events, ready_at, number);
    else
        deliver(server, number);
}

static void advance(struct server *server, double moment)
{
    uint64_t due = (uint64_t)(moment / server->config.evaluation_seconds);

    server->client_seconds += (double)server->playing * (moment - server->now);
    server->now = moment;
    /* Levels decide nothing until the cache is full. */
    if (server->evaluator && due > server->evaluations &&
        server->cached == server->config.cache_blocks) {
        evaluator_run(server->evaluator);
        server->evaluations = due;
    }
}

struct server_minute server_run_minute(struct server *server)
{
    const struct server_config *config = &server->config;
    double end = 60.0 * (double)++server->minutes;

    server->fetches = 0;
    server->client_seconds = server->stalled_seconds = 0;
    /* The optimum needs to know who comes within a title's length; a later one is as good as none.
     */
    draw_clients(server, end + (double)config->title_blocks * config->block_seconds);
    while (server->events.count && server->events.entries[0].key < end) {
        struct heap_entry event = heap_pop(&server->events);

        advance(server, event.key);
        act(server, (size_t)event.item);
    }
    advance(server, end);
    for (size_t i = 0; i < server->events.count; i++)
        if (server->clients[server->events.entries[i].item]->waiting)
            count_stall(server, server->clients[server->events.entries[i].item]);

    double served =
        server->client_seconds > 0 ? 1 - server->stalled_seconds / server->client_seconds : 1;

    return (struct server_minute){server->fetches, server->playing, served};
}

struct server *server_create(const struct server_config *config)
{
    struct server *server = memory_new(struct server);

    server->config = *config;
    server->random.state = config->seed;
    server->popularity = choice_zipf(config->titles, config->zipf);
    server->titles = memory_zeroed(config->titles, sizeof(*server->titles));
    pool_init(&server->pool);
    for (struct title *title = server->titles; title < server->titles + config->titles; title++) {
        title->stream = stream_create(&server->pool, config->title_blocks * BLOCK_BYTES, NULL);
        title->ready_at = memory_zeroed(config->title_blocks, sizeof(*title->ready_at));
        title->kept = memory_zeroed(config->title_blocks, sizeof(*title->kept));
    }
    if (config->policy == SERVER_PBC) {
        server->pbc.period = config->period;
        struct priority_function function = pbc_function(&server->pbc);

        server->evaluator = evaluator_register(&server->pool, &function);
    }
    return server;
}

void server_destroy(struct server *server)
{
    for (struct title *title = server->titles; title < server->titles + server->config.titles;
         title++) {
        while (title->stream->viewer_count)
            stream_leave(title->stream, title->stream->viewers[0]);
        stream_destroy(title->stream);
        free(title->ready_at);
        free(title->kept);
    }
    for (size_t i = 0; i < server->client_count; i++)
        free(server->clients[i]);
    if (server->evaluator)
        evaluator_destroy(server->evaluator);
    heap_clear(&server->events);
    heap_clear(&server->next_uses);
    choice_destroy(server->popularity);
    free(server->clients);
    free(server->titles);
    free(server);
}
