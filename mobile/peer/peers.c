/* Peer mode's life, and its face to the engine. */
#include "mobile/peer/peers.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "mobile/peer/traffic.h"

#include <errno.h>
#include <inttypes.h>

enum { TICK_MS = 100, MOST_LOGGED = 16384 };

static const double AUDIT_SECONDS = 5;

static void work(struct deferred *deferred)
{
    struct peers *peers = container_of(deferred, struct peers, work);

    versions_work(peers);
    client_work(peers);
    server_work(peers);
}

static void on_tick(uv_timer_t *timer)
{
    struct peers *peers = timer->data;

    neighbours_tick(peers->neighbours);
    peer_tick(peers->peer, clock_boot_seconds());
    versions_tick(peers);
    transfer_tick(peers);
    server_tick(peers);
    tentative_log_tick(peers);
    replicas_tick(peers);
    if (peers->publisher)
        publisher_tick(peers);
    deferred_soon(&peers->work);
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
    if (event->kind == EVENT_ARRIVED && peers->server->request_count)
        deferred_soon(&peers->work);
    /* The tentative log goes first, since it needs what was known before the event. */
    tentative_log_notice(peers, event);
    versions_notice(peers, event);
    coop_cache_notice(peers, event);
    replicas_notice(peers, event);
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
    demand_close(peers);
    publisher_close(peers);
    versions_close(peers);
    peer_destroy(peers->peer);
    topology_clear(&peers->topology);
    uv_close((uv_handle_t *)&peers->timer, on_closed);
    uv_close((uv_handle_t *)&peers->work.idle, on_closed);
}

static struct peers *create(const struct layers *engine, const struct mobile_config *config,
                            bool private)
{
    struct peers *peers = memory_new(struct peers);

    *peers = (struct peers){engine, config,
                            .shares = config->peer_share_private || config->publish || !private,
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
    demand_open(peers);
    replicas_open(peers);
    uv_timer_init(&engine->core->loop, &peers->timer);
    deferred_init(&peers->work, &engine->core->loop, work);
    peers->timer.data = peers->work.idle.data = peers;
    return peers;
}

/* A query in the URL changes every key, so it makes a group of its own. */
static int derive_keys(const struct layers *engine, const char *path, struct group_keys *keys,
                       struct error *error)
{
    uint8_t key[KEY_BYTES];
    int result = keys_load(KEY_PEER, path, key, error);
    char *root = names_root_folder(engine->core),
         *name = text_format("%016" PRIx64 " %s", names_key(engine->core, root), root);

    if (result == 0)
        cipher_derive(key, name, keys);
    sodium_memzero(key, sizeof(key));
    free(name);
    free(root);
    return result;
}

int peers_open(const struct layers *engine, const struct mobile_config *config, bool private,
               struct error *error)
{
    static const struct source_operations operations = {
        .name = "peers",
        .announces = true,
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
    struct peers *peers = create(engine, config, private);

    upstream_add(engine->upstream, &operations, peers);
    engine->upstream->defines_tree |= config->publish != NULL;
    result = neighbours_open(&engine->core->loop, config, &keys, peers->self, &TRAFFIC_CALLBACKS,
                             peers, &peers->neighbours, error);
    sodium_memzero(&keys, sizeof(keys));
    return result == 0 && config->publish ? publisher_open(peers, error) : result;
}
