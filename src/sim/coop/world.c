#include "sim/coop/world.h"

#include "base/memory.h"
#include "sim/distribution.h"

struct coop_world {
    struct coop_world_config config;
    struct choice *popularity; /* of ranks */
    double *access_rates;
    size_t *programme, *positions; /* the item in each slot of a cycle, and the reverse */
    struct overlay *overlay;
    struct flood *flood;
    struct caches *caches;
    uint64_t request_seed;
};

static void draw_programme(struct coop_world *world, struct random *random)
{
    size_t items = world->config.caches.items;

    world->programme = memory_zeroed(items, sizeof *world->programme);
    world->positions = memory_zeroed(items, sizeof *world->positions);
    for (size_t item = 0; item < items; item++) {
        size_t other = random_below(random, item + 1);

        world->programme[item] = world->programme[other];
        world->programme[other] = item;
    }
    for (size_t position = 0; position < items; position++)
        world->positions[world->programme[position]] = position;
}

struct coop_world *coop_world_create(const struct coop_world_config *config)
{
    struct coop_world *world = memory_new(struct coop_world);
    struct random random = {config->seed};
    size_t items = config->caches.items;

    world->config = *config;
    world->request_seed = random_next(&random);
    world->popularity = choice_zipf(items, config->zipf);
    world->access_rates = memory_zeroed(items, sizeof *world->access_rates);
    for (size_t rank = 0; rank < items; rank++)
        world->access_rates[rank] =
            config->request_rate * choice_probability(world->popularity, rank);
    world->config.caches.access_rates = world->access_rates;
    world->caches = caches_create(&world->config.caches);
    draw_programme(world, &random);
    world->overlay = overlay_power_law(config->caches.peers, config->top_degree,
                                       config->degree_exponent, &random);
    world->flood = flood_create(world->overlay, config->ttl, random_next(&random));
    return world;
}

void coop_world_destroy(struct coop_world *world)
{
    flood_destroy(world->flood);
    overlay_destroy(world->overlay);
    caches_destroy(world->caches);
    choice_destroy(world->popularity);
    free(world->access_rates);
    free(world->programme);
    free(world->positions);
    free(world);
}

static bool ask_peers(struct coop_world *world, uint32_t peer, size_t item,
                      struct coop_totals *totals)
{
    const struct flood_outcome *outcome =
        flood_query(world->flood, peer, caches_holders(world->caches, item));

    totals->messages += outcome->messages;
    if (world->config.cooperative)
        caches_count(world->caches, item, outcome);
    return outcome->connected.count > 0;
}

static void request(struct coop_world *world, uint32_t peer, size_t item, size_t on_air,
                    struct coop_totals *totals)
{
    const struct caches_config *config = &world->config.caches;
    size_t due = world->positions[item];
    double wait = (double)(due > on_air ? due - on_air : due + config->items - on_air) - 0.5;

    if (peer_set_has(caches_holders(world->caches, item), peer)) {
        totals->local++;
    } else if (config->download < wait && ask_peers(world, peer, item, totals)) {
        totals->from_peers++;
        totals->response += config->download;
    } else {
        totals->from_broadcast++;
        totals->response += wait;
    }
}

static size_t broadcast(struct coop_world *world, uint64_t slot)
{
    const struct caches_config *config = &world->config.caches;
    uint64_t warm_up = (uint64_t)config->policy.warm_up;

    if (slot >= warm_up)
        caches_end_warm_up(world->caches, world->programme[(slot - warm_up) % config->items],
                           (double)slot);
    return caches_offer(world->caches, world->programme[slot % config->items], (double)slot);
}

void coop_world_run_slot(struct coop_world *world, uint64_t slot, struct coop_totals *totals)
{
    const struct coop_world_config *config = &world->config;
    struct random random = {random_mix(world->request_seed + slot)};
    size_t on_air = slot % config->caches.items;

    if (config->cooperative)
        totals->replacements += broadcast(world, slot);
    for (uint32_t peer = 0; peer < config->caches.peers; peer++) {
        if (random_unit(&random) >= config->request_rate)
            continue;
        size_t rank = choice_draw(world->popularity, &random);

        request(world, peer, caches_item_at_rank(world->caches, peer, rank), on_air, totals);
    }
}
