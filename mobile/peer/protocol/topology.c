#include "mobile/peer/protocol/topology.h"

#include "base/memory.h"

static bool lists(const struct advert *advert, uint64_t host)
{
    for (size_t i = 0; i < advert->count; i++)
        if (advert->neighbours[i] == host)
            return true;
    return false;
}

bool topology_links(const struct host *a, const struct host *b)
{
    return lists(&a->advert, b->advert.host) && lists(&b->advert, a->advert.host);
}

static void route(struct topology *topology, double now)
{
    for (size_t i = 1; i < topology->count; i++) {
        topology->nearest[i]->reachable = false;
        topology->nearest[i]->lost_at = now;
    }
    topology->count = 1;
    for (size_t next = 0; next < topology->count; next++) {
        const struct host *from = topology->nearest[next];

        for (size_t i = 0; i < from->advert.count; i++) {
            struct host *to = map_get(&topology->hosts, from->advert.neighbours[i]);

            if (!to || to->reachable || !lists(&to->advert, from->advert.host))
                continue;
            to->reachable = true;
            to->hops = from->hops + 1;
            to->via = next ? from->via : to->advert.host;
            topology->nearest[topology->count++] = to;
        }
    }
}

void topology_init(struct topology *topology, uint64_t self, bool publishes)
{
    struct host *host = memory_new(struct host);

    *host = (struct host){{self, 1, .publishes = publishes}, .reachable = true};
    *topology = (struct topology){.nearest = {host}, .count = 1};
    map_put(&topology->hosts, self, host);
}

static void destroy(struct host *host)
{
    buffer_clear(&host->demands);
    free(host);
}

void topology_clear(struct topology *topology)
{
    size_t cursor = 0;

    for (struct host *host; (host = map_next(&topology->hosts, &cursor));)
        destroy(host);
    map_clear(&topology->hosts);
}

const struct advert *topology_set_link(struct topology *topology, uint64_t neighbour, bool linked,
                                       double now)
{
    struct advert *advert = &topology->nearest[0]->advert;

    for (size_t i = 0; i < advert->count; i++)
        if (advert->neighbours[i] == neighbour)
            advert->neighbours[i] = advert->neighbours[--advert->count];
    if (linked && advert->count < FRAME_MAX_NEIGHBOURS)
        advert->neighbours[advert->count++] = neighbour;
    advert->serial++;
    route(topology, now);
    return advert;
}

/* Forgets the host that has been out of reach the longest, if any is. */
static bool make_room(struct topology *topology)
{
    struct host *oldest = NULL;
    size_t cursor = 0;

    for (struct host *host; (host = map_next(&topology->hosts, &cursor));)
        if (!host->reachable && (!oldest || host->lost_at < oldest->lost_at))
            oldest = host;
    if (!oldest)
        return false;
    map_remove(&topology->hosts, oldest->advert.host);
    destroy(oldest);
    return true;
}

bool topology_learn(struct topology *topology, const struct advert *advert, double now)
{
    struct host *host = map_get(&topology->hosts, advert->host);

    if (host ? host == topology->nearest[0] || advert->serial <= host->advert.serial
             : topology->hosts.count == TOPOLOGY_MAX_HOSTS && !make_room(topology))
        return false;
    if (!host) {
        host = memory_new(struct host);
        host->lost_at = now;
        map_put(&topology->hosts, advert->host, host);
    }
    host->advert = *advert;
    route(topology, now);
    return true;
}

const struct host *topology_find(const struct topology *topology, uint64_t host)
{
    const struct host *found = map_get(&topology->hosts, host);

    return found && found->reachable ? found : NULL;
}

const struct host *topology_publisher(const struct topology *topology, unsigned hops)
{
    for (size_t i = 1; i < topology->count && topology->nearest[i]->hops <= hops; i++)
        if (topology->nearest[i]->advert.publishes)
            return topology->nearest[i];
    return NULL;
}

size_t topology_count_within(const struct topology *topology, unsigned hops)
{
    size_t count = 1;

    while (count < topology->count && topology->nearest[count]->hops <= hops)
        count++;
    return count - 1;
}
