/* Placement: each period, every host floods what it reads most. Half a period later, each works out
 * the same plan from those and the topology, fetches its own part and keeps it. A replica that is
 * no longer planned becomes an ordinary cached file. */
#include "base/log.h"
#include "base/memory.h"
#include "base/report.h"
#include "base/text.h"
#include "base/wire.h"
#include "engine/pin/warmup.h"
#include "mobile/peer/policy/policy.h"
#include "policies/placement/placement.h"

#include <stdio.h>
#include <string.h>

enum { MOST_HOSTS = 64, MOST_DEMAND_BYTES = 60 * 1024 };

struct replica {
    uint64_t key, size;
    char *name;
};

struct replica_list {
    struct replica *items;
    size_t count, capacity;
};

struct replicas {
    double announce_at, plan_at; /* the latter is 0 once that period's plan is made */
    double opens;                /* lately, halved each period */
    struct replica_list planned;
    size_t next; /* to be fetched */
    bool fetching;
};

static void append(struct replica_list *list, uint64_t key, uint64_t size, const char *name)
{
    list->items = memory_grow(list->items, &list->capacity, list->count + 1, sizeof(*list->items));
    list->items[list->count++] = (struct replica){key, size, text_copy(name)};
}

static void clear(struct replica_list *list)
{
    for (size_t i = 0; i < list->count; i++)
        free(list->items[i].name);
    free(list->items);
    *list = (struct replica_list){0};
}

void replicas_open(struct peers *peers)
{
    peers->replicas = memory_new(struct replicas);
}

void replicas_close(struct peers *peers)
{
    clear(&peers->replicas->planned);
    free(peers->replicas);
}

void replicas_notice(struct peers *peers, const struct event *event)
{
    peers->replicas->opens += event->kind == EVENT_OPENED;
}

static bool note_demands(struct peers *peers, const struct frame *frame)
{
    struct host *host = map_get(&peers->topology.hosts, frame->host);

    if (!host || frame->serial <= host->demands_serial)
        return false;
    host->demands_serial = frame->serial;
    host->room = MIN(frame->room, INT64_MAX);
    buffer_clear(&host->demands);
    if (frame->length)
        buffer_append(&host->demands, frame->bytes, frame->length);
    return true;
}

void replicas_hear(struct peers *peers, uint64_t from, const struct frame *demands)
{
    if (demands->host != peers->self && note_demands(peers, demands))
        routing_flood(peers, from, demands);
}

/* Names say what a host has read, so one that shares nothing tells nobody. */
static void announce(struct peers *peers)
{
    const struct habits *habits = &peers->engine->files->history.habits;
    struct heap favourites = {0};
    struct buffer bytes = {0};

    list_for_each(link, &habits->order)
        heap_push(&favourites, -container_of(link, struct habit, link)->count,
                  container_of(link, struct habit, link)->key);
    for (size_t count = 0;
         favourites.count && count < FRAME_MAX_DEMANDS && bytes.length < MOST_DEMAND_BYTES;) {
        const struct habit *habit = habits_find(habits, heap_pop(&favourites).item);
        struct demand demand = {habit->key, habit->size,
                                .frequency = habit->count / MAX(habits->count, 1) *
                                             (peers->replicas->opens + 1)};

        snprintf(demand.name, sizeof(demand.name), "%s", habit->name);
        if (demand.size && *demand.name) {
            frame_put_demand(&demand, &bytes);
            count++;
        }
    }
    struct frame frame = {FRAME_DEMANDS,
                          peers->self,
                          .serial = peers->topology.nearest[0]->demands_serial + 1,
                          .room = peers->publisher
                                      ? 0
                                      : (uint64_t)(peers->config->placement_share *
                                                   (double)eviction_capacity(peers->engine->cache)),
                          .bytes = (const uint8_t *)bytes.bytes,
                          .length = bytes.length};

    note_demands(peers, &frame);
    if (peers->shares)
        routing_flood(peers, 0, &frame);
    peers->replicas->opens /= 2;
    buffer_clear(&bytes);
    heap_clear(&favourites);
}

static int compare_hosts(const void *left, const void *right)
{
    uint64_t a = (*(const struct host *const *)left)->advert.host,
             b = (*(const struct host *const *)right)->advert.host;

    return (a > b) - (a < b);
}

static int compare_keys(const void *left, const void *right)
{
    uint64_t a = ((const struct replica *)left)->key, b = ((const struct replica *)right)->key;

    return (a > b) - (a < b);
}

/* Every item that any of the hosts reads, in the order of their keys. */
static void gather(const struct host *const *hosts, size_t count, struct replica_list *items)
{
    struct map seen = {0};
    struct demand demand;

    for (size_t host = 0; host < count; host++) {
        for (struct wire wire = wire_open(hosts[host]->demands.bytes, hosts[host]->demands.length);
             frame_take_demand(&wire, &demand);) {
            if (!map_get(&seen, demand.key))
                append(items, demand.key, demand.size, demand.name);
            map_put(&seen, demand.key, items);
        }
    }
    if (items->count)
        qsort(items->items, items->count, sizeof(*items->items), compare_keys);
    map_clear(&seen);
}

/* Returns which host is to hold which item; the caller frees it. */
static bool *solve(struct peers *peers, const struct host *const *hosts, size_t count,
                   const struct replica_list *items)
{
    bool linked[MOST_HOSTS * MOST_HOSTS], *plan = memory_zeroed(count, items->count);
    uint64_t rooms[MOST_HOSTS], *sizes = memory_zeroed(items->count, sizeof(*sizes));
    double *frequencies = memory_zeroed(count * items->count, sizeof(*frequencies));
    size_t *owners = memory_zeroed(items->count, sizeof(*owners)), owner = PLACEMENT_NO_OWNER;
    struct demand demand;

    for (size_t a = 0; a < count; a++) {
        rooms[a] = hosts[a]->room;
        owner = hosts[a]->advert.publishes ? a : owner;
        for (size_t b = 0; b < count; b++)
            linked[a * count + b] = topology_links(hosts[a], hosts[b]);
        for (struct wire wire = wire_open(hosts[a]->demands.bytes, hosts[a]->demands.length);
             frame_take_demand(&wire, &demand);) {
            const struct replica *item = bsearch(&(struct replica){.key = demand.key}, items->items,
                                                 items->count, sizeof(*item), compare_keys);

            frequencies[a * items->count + (size_t)(item - items->items)] = demand.frequency;
        }
    }
    for (size_t i = 0; i < items->count; i++) {
        sizes[i] = eviction_whole_charge(peers->engine->cache, items->items[i].size);
        owners[i] = owner;
    }
    placement_plan(
        (enum placement_method)(peers->config->placement - 1),
        &(struct placement_view){count, items->count, linked, frequencies, rooms, sizes, owners},
        plan);
    free(owners);
    free(frequencies);
    free(sizes);
    return plan;
}

static void keep_planned(struct peers *peers)
{
    const struct replicas *replicas = peers->replicas;

    /* A file may have grown since it was planned for. */
    for (const struct replica *replica = replicas->planned.items;
         replica < replicas->planned.items + replicas->planned.count; replica++) {
        const struct object *object = cache_find(peers->engine->cache, replica->key);

        cache_keep(peers->engine->cache, replica->key,
                   object && object->summary.size <= replica->size);
    }
}

static void fetch_next(struct peers *peers);

static void on_fetched(void *peers, struct warmup *warmup, int result, const struct error *error)
{
    (void)warmup;
    if (result < 0)
        log_debug("cannot fetch a replica: %s", error->text);
    fetch_next(peers);
}

static void fetch_next(struct peers *peers)
{
    const struct core *core = peers->engine->core;
    struct replicas *replicas = peers->replicas;

    replicas->fetching = false;
    for (; replicas->next < replicas->planned.count && !replicas->fetching; replicas->next++) {
        const struct replica *replica = &replicas->planned.items[replicas->next];
        const struct object *object = cache_find(peers->engine->cache, replica->key);

        if ((object && object->summary.cached == object->summary.size) || core->config->metered ||
            core->closing)
            continue;
        char **path = memory_new(char *);

        *path = text_copy(replica->name);
        replicas->fetching = true;
        warmup_start(peers->engine->pinning, WARMUP_FETCH, path, 1, on_fetched, peers);
    }
    keep_planned(peers);
}

static void relocate(struct peers *peers)
{
    struct replicas *replicas = peers->replicas;
    const struct host *hosts[MOST_HOSTS];
    size_t count = MIN(peers->topology.count, MOST_HOSTS), self = 0;
    struct replica_list items = {0};

    memcpy(hosts, peers->topology.nearest, count * sizeof(*hosts));
    qsort(hosts, count, sizeof(*hosts), compare_hosts);
    while (hosts[self]->advert.host != peers->self)
        self++;
    gather(hosts, count, &items);
    bool *plan = items.count ? solve(peers, hosts, count, &items) : NULL;

    for (size_t i = 0; i < replicas->planned.count; i++)
        cache_keep(peers->engine->cache, replicas->planned.items[i].key, false);
    clear(&replicas->planned);
    for (size_t i = 0; plan && i < items.count; i++)
        if (plan[self * items.count + i])
            append(&replicas->planned, items.items[i].key, items.items[i].size,
                   items.items[i].name);
    free(plan);
    clear(&items);
    replicas->next = 0;
    keep_planned(peers);
    if (!replicas->fetching)
        fetch_next(peers);
}

void replicas_tick(struct peers *peers)
{
    struct replicas *replicas = peers->replicas;
    double now = clock_seconds(), period = peers->config->placement_period;

    if (!peers->config->placement)
        return;
    if (replicas->plan_at > 0 && now >= replicas->plan_at) {
        replicas->plan_at = 0;
        relocate(peers);
    } else if (replicas->plan_at == 0 && now >= replicas->announce_at) {
        replicas->announce_at = now + period;
        replicas->plan_at = now + period / 2;
        announce(peers);
    }
}

json_t *replicas_report(const struct peers *peers)
{
    const struct replica_list *planned = &peers->replicas->planned;
    json_t *list = json_array();

    for (const struct replica *replica = planned->items; replica < planned->items + planned->count;
         replica++) {
        const struct object *object = cache_find(peers->engine->cache, replica->key);
        char *path = url_decode(replica->name);
        json_t *item = json_object();

        report_text(item, "path", path);
        report_flag(item, "cached", object && object->summary.cached == object->summary.size);
        json_array_append_new(list, item);
        free(path);
    }
    return list;
}
