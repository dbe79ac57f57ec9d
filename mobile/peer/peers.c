/* Peer mode's life, and its face to the engine. */
#include "mobile/peer/peers.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "mobile/peer/state/state.h"

#include <errno.h>
#include <inttypes.h>
#include <time.h>

enum { TICK_MS = 100, MOST_LOGGED = 16384 };

static const double AUDIT_SECONDS = 5;

double peers_now(void)
{
    struct timespec now;

    /* Unlike the usual steady clock, this one runs on while the machine sleeps. */
    clock_gettime(CLOCK_BOOTTIME, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static void on_idle(uv_idle_t *idle)
{
    struct peers *peers = idle->data;

    uv_idle_stop(idle);
    versions_work(peers);
    client_work(peers);
    server_work(peers);
}

void peers_soon(struct peers *peers)
{
    uv_idle_start(&peers->idle, on_idle);
}

static void on_tick(uv_timer_t *timer)
{
    struct peers *peers = timer->data;

    neighbours_tick(peers->neighbours);
    peer_tick(peers->peer, peers_now());
    versions_tick(peers);
    transfer_tick(peers);
    server_tick(peers);
    tentative_log_tick(peers);
    replicas_tick(peers);
    if (peers->publisher)
        publisher_tick(peers);
    peers_soon(peers);
}

static void start(void *source)
{
    struct peers *peers = source;

    if (!peers->shares)
        log_warning("this cache is used with credentials, so peers get nothing from it "
                    "(peer_share_private lifts that)");
    peers->started_at = clock_seconds();
    versions_open(peers);
    tentative_log_open(peers);
    neighbours_start(peers->neighbours);
    uv_timer_start(&peers->timer, on_tick, TICK_MS, TICK_MS);
}

static void notice(void *source, const struct event *event)
{
    struct peers *peers = source;

    if (!peers->log)
        return;
    if (event->kind == EVENT_ARRIVED && peers->server.request_count)
        peers_soon(peers);
    /* The tentative log goes first, since it needs what was known before the event. */
    tentative_log_notice(peers, event);
    versions_notice(peers, event);
    coop_cache_notice(peers, event);
    replicas_notice(peers, event);
}

void peers_note_probe(struct peers *peers, const char *url, int result,
                      const struct probe_result *found, double delay)
{
    if (result == -ENOENT || (result == 0 && !found->folder))
        notice(peers, &(struct event){EVENT_SEEN, source_key(peers->engine, url),
                                      .version = result == 0 ? &found->version : NULL, .url = url,
                                      .date = found->date, .delay = delay});
}

static void on_closed(uv_handle_t *handle)
{
    struct peers *peers = handle->data;

    if (--peers->open_handles == 0)
        free(peers);
}

static void close_peers(void *source)
{
    struct peers *peers = source;

    if (peers->neighbours)
        neighbours_close(peers->neighbours);
    server_close(peers);
    client_close(peers);
    tentative_log_close(peers);
    replicas_close(peers);
    coop_cache_close(peers);
    publisher_close(peers);
    versions_close(peers);
    peer_destroy(peers->peer);
    topology_clear(&peers->topology);
    uv_close((uv_handle_t *)&peers->timer, on_closed);
    uv_close((uv_handle_t *)&peers->idle, on_closed);
}

static struct peers *create(struct engine *engine, const struct mobile_config *config)
{
    struct peers *peers = memory_new(struct peers);

    *peers = (struct peers){engine, config,
                            .shares = config->peer_share_private || config->publish ||
                                      !source_cache_is_private(engine),
                            .open_handles = 2};
    randombytes_buf(&peers->self, sizeof(peers->self));
    peers->self |= UINT64_C(1) << 63;
    peers->random.state = peers->self;
    struct peer_config machine = peer_defaults(peers->self);

    machine.invalidation = (enum peer_invalidation)config->invalidation;
    machine.ttl = (unsigned)config->peer_ttl;
    machine.audit_every = AUDIT_SECONDS;
    machine.log.entries = MOST_LOGGED;
    machine.denies = machine.authors_name_bytes = true;
    peers->peer = peer_create(&machine, &MACHINE_CALLBACKS, peers);
    topology_init(&peers->topology, peers->self, config->publish != NULL);
    list_init(&peers->versions.bare);
    client_open(peers);
    server_open(peers);
    coop_cache_open(peers);
    replicas_open(peers);
    uv_timer_init(source_loop(engine), &peers->timer);
    uv_idle_init(source_loop(engine), &peers->idle);
    peers->timer.data = peers->idle.data = peers;
    return peers;
}

/* A query in the URL changes every key, so it makes a group of its own. */
static int derive_keys(struct engine *engine, const char *path, struct group_keys *keys,
                       struct error *error)
{
    uint8_t key[KEY_BYTES];
    int result = keys_load(KEY_PEER, path, key, error);
    char *root = source_root(engine),
         *name = text_format("%016" PRIx64 " %s", source_key(engine, root), root);

    if (result == 0)
        cipher_derive(key, name, keys);
    sodium_memzero(key, sizeof(key));
    free(name);
    free(root);
    return result;
}

int peers_open(struct engine *engine, const struct mobile_config *config, struct error *error)
{
    static const struct source_operations operations = {
        .supplier = SUPPLIER_PEERS,
        .start = start,
        .take = client_take,
        .release = client_release,
        .notice = notice,
        .report = peers_report,
        .close = close_peers,
        .victim = coop_cache_victim,
        .admit = coop_cache_admit,
    };
    struct group_keys keys;
    int result = derive_keys(engine, config->peer_key, &keys, error);

    if (result < 0)
        return result;
    struct peers *peers = create(engine, config);

    source_add(engine, &operations, peers, config->publish != NULL);
    result = neighbours_open(source_loop(engine), config, &keys, peers->self, &TRAFFIC_CALLBACKS,
                             peers, &peers->neighbours, error);
    sodium_memzero(&keys, sizeof(keys));
    return result == 0 && config->publish ? publisher_open(peers, error) : result;
}
