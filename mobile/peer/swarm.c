/* Peer mode's life, and its face to the engine. */
#include "mobile/peer/swarm.h"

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

double swarm_now(void)
{
    struct timespec now;

    /* Unlike the usual steady clock, this one runs on while the machine sleeps. */
    clock_gettime(CLOCK_BOOTTIME, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static void on_idle(uv_idle_t *idle)
{
    struct swarm *swarm = idle->data;

    uv_idle_stop(idle);
    holdings_work(swarm);
    asker_work(swarm);
    server_work(swarm);
}

void swarm_soon(struct swarm *swarm)
{
    uv_idle_start(&swarm->idle, on_idle);
}

static void on_tick(uv_timer_t *timer)
{
    struct swarm *swarm = timer->data;

    neighbours_tick(swarm->neighbours);
    peer_tick(swarm->peer, swarm_now());
    holdings_tick(swarm);
    transfer_tick(swarm);
    server_tick(swarm);
    journal_tick(swarm);
    replicas_tick(swarm);
    if (swarm->publisher)
        publisher_tick(swarm);
    swarm_soon(swarm);
}

static void start(void *source)
{
    struct swarm *swarm = source;

    if (!swarm->shares)
        log_warning("this cache is used with credentials, so peers get nothing from it "
                    "(peer_share_private lifts that)");
    swarm->started_at = clock_seconds();
    holdings_open(swarm);
    journal_open(swarm);
    neighbours_start(swarm->neighbours);
    uv_timer_start(&swarm->timer, on_tick, TICK_MS, TICK_MS);
}

static void notice(void *source, const struct event *event)
{
    struct swarm *swarm = source;

    if (!swarm->journal)
        return;
    if (event->kind == EVENT_ARRIVED && swarm->server.request_count)
        swarm_soon(swarm);
    /* The journal goes first, since it needs what was known before the event. */
    journal_notice(swarm, event);
    holdings_notice(swarm, event);
    market_notice(swarm, event);
    replicas_notice(swarm, event);
}

void swarm_note_probe(struct swarm *swarm, const char *url, int result,
                      const struct probe_result *found, double delay)
{
    if (result == -ENOENT || (result == 0 && !found->folder))
        notice(swarm, &(struct event){EVENT_SEEN, source_key(swarm->engine, url),
                                      .version = result == 0 ? &found->version : NULL, .url = url,
                                      .date = found->date, .delay = delay});
}

static void on_closed(uv_handle_t *handle)
{
    struct swarm *swarm = handle->data;

    if (--swarm->open_handles == 0)
        free(swarm);
}

static void close_swarm(void *source)
{
    struct swarm *swarm = source;

    if (swarm->neighbours)
        neighbours_close(swarm->neighbours);
    server_close(swarm);
    asker_close(swarm);
    journal_close(swarm);
    replicas_close(swarm);
    market_close(swarm);
    publisher_close(swarm);
    holdings_close(swarm);
    peer_destroy(swarm->peer);
    topology_clear(&swarm->topology);
    uv_close((uv_handle_t *)&swarm->timer, on_closed);
    uv_close((uv_handle_t *)&swarm->idle, on_closed);
}

static struct swarm *create(struct engine *engine, const struct mobile_config *config)
{
    struct swarm *swarm = memory_new(struct swarm);

    *swarm = (struct swarm){engine, config,
                            .shares = config->peer_share_private || config->publish ||
                                      !source_cache_is_private(engine),
                            .open_handles = 2};
    randombytes_buf(&swarm->self, sizeof(swarm->self));
    swarm->self |= UINT64_C(1) << 63;
    swarm->random.state = swarm->self;
    struct peer_config machine = peer_defaults(swarm->self);

    machine.invalidation = (enum peer_invalidation)config->invalidation;
    machine.ttl = (unsigned)config->peer_ttl;
    machine.audit_every = AUDIT_SECONDS;
    machine.log.entries = MOST_LOGGED;
    machine.denies = machine.authors_name_bytes = true;
    swarm->peer = peer_create(&machine, &MACHINE_CALLBACKS, swarm);
    topology_init(&swarm->topology, swarm->self, config->publish != NULL);
    list_init(&swarm->holdings.bare);
    asker_open(swarm);
    server_open(swarm);
    market_open(swarm);
    replicas_open(swarm);
    uv_timer_init(source_loop(engine), &swarm->timer);
    uv_idle_init(source_loop(engine), &swarm->idle);
    swarm->timer.data = swarm->idle.data = swarm;
    return swarm;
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

int swarm_open(struct engine *engine, const struct mobile_config *config, struct error *error)
{
    static const struct source_operations operations = {
        .supplier = SUPPLIER_PEERS,
        .start = start,
        .take = asker_take,
        .release = asker_release,
        .notice = notice,
        .report = swarm_report,
        .close = close_swarm,
        .victim = market_victim,
        .admit = market_admit,
    };
    struct group_keys keys;
    int result = derive_keys(engine, config->peer_key, &keys, error);

    if (result < 0)
        return result;
    struct swarm *swarm = create(engine, config);

    source_add(engine, &operations, swarm, config->publish != NULL);
    result = neighbours_open(source_loop(engine), config, &keys, swarm->self, &TRAFFIC_CALLBACKS,
                             swarm, &swarm->neighbours, error);
    sodium_memzero(&keys, sizeof(keys));
    return result == 0 && config->publish ? publisher_open(swarm, error) : result;
}
