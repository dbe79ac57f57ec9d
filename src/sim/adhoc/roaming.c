#include "sim/adhoc/roaming.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "sim/adhoc/radio.h"
#include "sim/distribution.h"

#include <assert.h>
#include <math.h>
#include <string.h>

/* The paper's packet sizes, in fields. Under CR it leaves the version out of a reply. */
enum { STAMP_FIELDS = 2, QUERY_FIELDS = 2, UB_REPLY_FIELDS = 4, CR_REPLY_FIELDS = 3 };

/* Accesses come this far into a step, so that none ties with an update. */
static const double ACCESS_MOMENT = 0.5;

struct host {
    struct roaming *world;
    size_t index;
    double x, y;
    struct peer_version *copies; /* [item]; zeroed where it has none */
};

struct roaming {
    struct roaming_config config;
    struct random moves, updates, reads;
    uint64_t step;
    struct host *hosts;
    struct peer **peers;
    struct radio *radio;

    double *next_update; /* [item] */
    double *frequency;   /* these four as in a placement_view */
    uint64_t *capacity, *size;
    size_t *owner;
    bool *slots; /* [host * items + item]: the plan in force */

    size_t *island;   /* [host] */
    uint64_t *newest; /* [island * items + item]: the highest counter among its copies */

    struct peer_copy found; /* by the last query; zeroed if it found nothing */
    struct roaming_totals totals;
};

static void on_send(void *context, uint64_t neighbour, const struct peer_message *message)
{
    const struct host *host = context;

    radio_send(host->world->radio, host->index, neighbour, message);
}

static void on_broadcast(void *context, uint64_t except, const struct peer_message *message)
{
    const struct host *host = context;

    radio_broadcast(host->world->radio, host->index, except, message);
}

static bool on_holds(void *context, uint64_t item, struct peer_copy *copy)
{
    const struct host *host = context;

    *copy =
        (struct peer_copy){host->copies[item], .original = host->world->owner[item] == host->index};
    return copy->version.counter > 0;
}

static void on_invalidated(void *context, const struct peer_stamp *newer)
{
    ((struct host *)context)->copies[newer->item] = (struct peer_version){0};
}

static void on_answered(void *context, const struct peer_answer *answer)
{
    ((struct host *)context)->world->found =
        answer->count ? answer->sources[0].copy : (struct peer_copy){0};
}

/* An access is tagged with the verdict that it deserves. */
static void on_settled(void *context, uint64_t item, uint64_t tag, enum peer_verdict verdict)
{
    struct roaming_totals *totals = &((struct host *)context)->world->totals;

    (void)item;
    totals->verdicts[verdict]++;
    totals->wrong_verdicts += verdict != PEER_UNKNOWN && verdict != tag;
}

static const struct peer_callbacks CALLBACKS = {
    .send = on_send,
    .broadcast = on_broadcast,
    .holds = on_holds,
    .invalidated = on_invalidated,
    .answered = on_answered,
    .settled = on_settled,
};

double roaming_frequency(const struct roaming_config *config, size_t item)
{
    return config->access_rate * (1 + config->access_slope * (double)(item + 1));
}

static void add_host(struct roaming *world, size_t index)
{
    const struct roaming_config *config = &world->config;
    struct peer_config peer = peer_defaults(index);
    struct host *host = &world->hosts[index];

    host->world = world;
    host->index = index;
    host->x = config->side * random_unit(&world->moves);
    host->y = config->side * random_unit(&world->moves);
    host->copies = memory_zeroed(config->items, sizeof(*host->copies));
    world->capacity[index] = config->cache;
    for (size_t item = 0; item < config->items; item++)
        world->frequency[index * config->items + item] = roaming_frequency(config, item);

    peer.invalidation = config->invalidation;
    peer.ttl = config->ttl;
    peer.audit_every = (double)config->period;
    peer.drift = 0;
    peer.log.entries = config->log_size;
    /* The paper's hosts never forget. */
    peer.askers.lifetime = peer.stamps.lifetime = INFINITY;
    peer.history.lifetime = peer.log.lifetime = INFINITY;
    world->peers[index] = peer_create(&peer, &CALLBACKS, host);
}

static void update(struct roaming *world, size_t item, double now)
{
    size_t owner = world->owner[item];

    world->hosts[owner].copies[item] = peer_update(world->peers[owner], item, 0, now);
    radio_deliver(world->radio, now);
    world->next_update[item] += draw_exponential(&world->updates, world->config.update_interval);
}

struct roaming *roaming_create(const struct roaming_config *config)
{
    struct roaming *world = memory_new(struct roaming);
    struct random seeds = {config->seed};
    size_t hosts = config->hosts, items = config->items;

    assert(hosts > 0 && items > 0);
    world->config = *config;
    world->moves.state = random_next(&seeds);
    world->updates.state = random_next(&seeds);
    world->reads.state = random_next(&seeds);
    world->hosts = memory_zeroed(hosts, sizeof(*world->hosts));
    world->peers = memory_zeroed(hosts, sizeof(*world->peers));
    world->radio = radio_create(world->peers, hosts);
    world->next_update = memory_zeroed(items, sizeof(*world->next_update));
    world->frequency = memory_zeroed(hosts * items, sizeof(*world->frequency));
    world->capacity = memory_zeroed(hosts, sizeof(*world->capacity));
    world->size = memory_zeroed(items, sizeof(*world->size));
    world->owner = memory_zeroed(items, sizeof(*world->owner));
    world->slots = memory_zeroed(hosts * items, sizeof(*world->slots));
    world->island = memory_zeroed(hosts, sizeof(*world->island));
    world->newest = memory_zeroed(hosts * items, sizeof(*world->newest));
    for (size_t host = 0; host < hosts; host++)
        add_host(world, host);
    for (size_t item = 0; item < items; item++) {
        world->size[item] = 1;
        world->owner[item] = item % hosts;
        update(world, item, 0);
    }
    return world;
}

void roaming_destroy(struct roaming *world)
{
    for (size_t host = 0; host < world->config.hosts; host++) {
        peer_destroy(world->peers[host]);
        free(world->hosts[host].copies);
    }
    radio_destroy(world->radio);
    free(world->newest);
    free(world->island);
    free(world->slots);
    free(world->owner);
    free(world->size);
    free(world->capacity);
    free(world->frequency);
    free(world->next_update);
    free(world->peers);
    free(world->hosts);
    free(world);
}

static double reflect(double position, double side)
{
    return position > side ? 2 * side - position : fabs(position);
}

static void move(struct roaming *world)
{
    for (size_t i = 0; i < world->config.hosts; i++) {
        struct host *host = &world->hosts[i];
        double angle = 2 * M_PI * random_unit(&world->moves);
        double speed = world->config.speed * random_unit(&world->moves);

        host->x = reflect(host->x + speed * cos(angle), world->config.side);
        host->y = reflect(host->y + speed * sin(angle), world->config.side);
    }
}

/* Makes the links that are due, or breaks them. */
static void relink(struct roaming *world, bool making, double now)
{
    const bool *linked = radio_links(world->radio);
    size_t hosts = world->config.hosts;
    double reach = world->config.range * world->config.range;

    for (size_t a = 0; a < hosts; a++) {
        for (size_t b = a + 1; b < hosts; b++) {
            if (linked[a * hosts + b] == making)
                continue;
            double x = world->hosts[a].x - world->hosts[b].x;
            double y = world->hosts[a].y - world->hosts[b].y;

            if ((x * x + y * y <= reach) == making) {
                radio_set_link(world->radio, a, b, making, now);
                radio_deliver(world->radio, now);
            }
        }
    }
}

/* Finds the best copy in reach, and keeps it if the host has a slot for it. */
static struct peer_copy fetch(struct roaming *world, size_t host, size_t item, double now)
{
    struct peer *peer = world->peers[host];
    uint64_t id = 0;

    world->found = (struct peer_copy){0};
    if (peer_query(peer, item, 0, now, &id) == 0) {
        radio_deliver(world->radio, now);
        peer_conclude(peer, id);
    }
    if (world->found.version.counter > 0 && world->slots[host * world->config.items + item] &&
        peer_may_keep(peer, item, world->found.version))
        world->hosts[host].copies[item] = world->found.version;
    return world->found;
}

/* Old replicas go last, so that one can be handed from host to host. */
static void relocate(struct roaming *world, double now)
{
    size_t hosts = world->config.hosts, items = world->config.items;
    struct placement_view view = {.hosts = hosts,
                                  .items = items,
                                  .linked = radio_links(world->radio),
                                  .frequency = world->frequency,
                                  .capacity = world->capacity,
                                  .size = world->size,
                                  .owner = world->owner};

    placement_plan(world->config.placement, &view, world->slots);
    for (size_t host = 0; host < hosts; host++)
        for (size_t item = 0; item < items; item++)
            if (world->slots[host * items + item])
                fetch(world, host, item, now);
    for (size_t host = 0; host < hosts; host++)
        for (size_t item = 0; item < items; item++)
            if (!world->slots[host * items + item] && world->owner[item] != host)
                world->hosts[host].copies[item] = (struct peer_version){0};
}

static uint64_t query_traffic(const struct roaming *world)
{
    const uint64_t *sent = radio_counts(world->radio)->sent;
    uint64_t reply = world->config.invalidation == PEER_CR ? CR_REPLY_FIELDS : UB_REPLY_FIELDS;

    return sent[PEER_QUERY] * QUERY_FIELDS + sent[PEER_REPLY] * reply;
}

static void read_and_count(struct roaming *world, size_t host, size_t item, double now)
{
    uint64_t traffic = query_traffic(world);
    struct peer_copy copy = fetch(world, host, item, now);
    bool current = peer_version_equals(copy.version, world->hosts[world->owner[item]].copies[item]);

    world->totals.accesses++;
    world->totals.successes += current;
    world->totals.access_traffic += query_traffic(world) - traffic;
    if (copy.version.counter > 0 && !copy.original) {
        world->totals.tentative++;
        world->totals.stale += !current;
        peer_log_tentative(world->peers[host], item, copy.version, current ? PEER_GOOD : PEER_STALE,
                           now);
    }
}

/* Reads only copy what an island already has, so one survey holds for a whole step. */
static void survey(struct roaming *world)
{
    size_t hosts = world->config.hosts, items = world->config.items;

    radio_islands(world->radio, world->island);
    memset(world->newest, 0, hosts * items * sizeof(*world->newest));
    for (size_t host = 0; host < hosts; host++) {
        uint64_t *newest = &world->newest[world->island[host] * items];

        for (size_t item = 0; item < items; item++)
            newest[item] = MAX(newest[item], world->hosts[host].copies[item].counter);
    }
}

static void read_some(struct roaming *world, size_t host, double now)
{
    size_t items = world->config.items;
    const uint64_t *newest = &world->newest[world->island[host] * items];
    double sample = (double)world->config.sample;

    for (size_t item = 0; item < items; item++) {
        double draw = random_unit(&world->reads), chance = world->frequency[host * items + item];
        uint64_t held = world->hosts[host].copies[item].counter;
        bool may_refill = world->slots[host * items + item] & (newest[item] > held);

        if (draw * sample < chance)
            read_and_count(world, host, item, now);
        else if (may_refill && draw < chance)
            fetch(world, host, item, now);
        world->totals.refills += world->hosts[host].copies[item].counter > held;
    }
}

void roaming_step(struct roaming *world)
{
    double now = (double)world->step;

    move(world);
    /* Breaks come first, or news could cross a link that is already gone. */
    relink(world, false, now);
    relink(world, true, now);
    for (size_t item = 0; item < world->config.items; item++)
        while (world->next_update[item] <= now)
            update(world, item, now);
    if (world->step % world->config.period == 0)
        relocate(world, now);
    now += ACCESS_MOMENT;
    survey(world);
    for (size_t host = 0; host < world->config.hosts; host++)
        read_some(world, host, now);
    for (size_t host = 0; host < world->config.hosts; host++) {
        peer_tick(world->peers[host], now);
        radio_deliver(world->radio, now);
    }
    world->step++;
}

struct roaming_totals roaming_totals(const struct roaming *world)
{
    const struct radio_counts *counts = radio_counts(world->radio);
    struct roaming_totals totals = world->totals;

    totals.invalidation_traffic = counts->sent[PEER_REPORT] * STAMP_FIELDS;
    totals.table_traffic = counts->stamps * STAMP_FIELDS;
    return totals;
}
