#include "sim/coop/flood.h"

#include "base/memory.h"

#include <assert.h>
#include <string.h>

enum { NO_PEER = -1 };

struct flood {
    const struct overlay *overlay;
    unsigned ttl;
    struct random random;
    struct flood_outcome outcome;
    struct peer_list senders; /* of the hop being worked out */
    uint64_t *arrivals;       /* a set: those who first hear the query on that hop */
    uint64_t *forwarders;     /* a set for each distance from the asker, below the TTL */
    int32_t *parents;         /* whom each peer that replied heard the query from, else NO_PEER */
    uint32_t *choices;        /* scratch */
};

struct flood *flood_create(const struct overlay *overlay, unsigned ttl, uint64_t seed)
{
    struct flood *flood = memory_new(struct flood);

    assert(ttl <= FLOOD_MAX_TTL);
    flood->overlay = overlay;
    flood->ttl = ttl;
    flood->random.state = seed;
    flood->outcome.silent = memory_zeroed(overlay->words, sizeof(uint64_t));
    flood->outcome.replied.peers = memory_zeroed(overlay->count, sizeof(uint32_t));
    flood->outcome.connected.peers = memory_zeroed(FLOOD_MAX_TTL, sizeof(uint32_t));
    flood->senders.peers = memory_zeroed(overlay->count, sizeof(uint32_t));
    flood->arrivals = memory_zeroed(overlay->words, sizeof(uint64_t));
    flood->forwarders = memory_zeroed(FLOOD_MAX_TTL * overlay->words, sizeof(uint64_t));
    flood->parents = memory_zeroed(overlay->count, sizeof(int32_t));
    flood->choices = memory_zeroed(overlay->count, sizeof(uint32_t));
    for (size_t peer = 0; peer < overlay->count; peer++)
        flood->parents[peer] = NO_PEER;
    return flood;
}

void flood_destroy(struct flood *flood)
{
    free(flood->outcome.silent);
    free(flood->outcome.replied.peers);
    free(flood->outcome.connected.peers);
    free(flood->senders.peers);
    free(flood->arrivals);
    free(flood->forwarders);
    free(flood->parents);
    free(flood->choices);
    free(flood);
}

static uint64_t *forwarders_at(const struct flood *flood, unsigned distance)
{
    return flood->forwarders + distance * flood->overlay->words;
}

static uint32_t pick(struct flood *flood, const uint32_t *peers, size_t count)
{
    return peers[count > 1 ? random_below(&flood->random, count) : 0];
}

/* Lists the peers that are in both sets. Such peers are few, and a test of each word in turn would
 * often be mispredicted, so the words that have any are found first. */
static size_t list_common(const struct flood *flood, const uint64_t *a, const uint64_t *b,
                          uint32_t *peers)
{
    size_t count = 0;

    for (size_t base = 0; base < flood->overlay->words; base += PEER_SET_GROUP) {
        unsigned occupied = 0;

#pragma GCC unroll 8
        for (size_t word = 0; word < PEER_SET_GROUP; word++)
            occupied |= (unsigned)((a[base + word] & b[base + word]) != 0) << word;
        for (; occupied; occupied &= occupied - 1) {
            size_t word = base + (size_t)__builtin_ctz(occupied);

            for (uint64_t bits = a[word] & b[word]; bits; bits &= bits - 1)
                peers[count++] = peer_set_lowest(word, bits);
        }
    }
    return count;
}

/* Sends the query one hop on from the senders. */
static void spread(struct flood *flood)
{
    const struct overlay *overlay = flood->overlay;
    uint64_t *heard = flood->outcome.silent; /* those who reply are taken out at the end */

    for (size_t base = 0; base < overlay->words; base += PEER_SET_GROUP) {
        uint64_t reached[PEER_SET_GROUP] = {0};

        for (size_t i = 0; i < flood->senders.count; i++) {
            const uint64_t *set = overlay_neighbour_set(overlay, flood->senders.peers[i]) + base;

#pragma GCC unroll 8
            for (size_t word = 0; word < PEER_SET_GROUP; word++)
                reached[word] |= set[word];
        }
        for (size_t word = 0; word < PEER_SET_GROUP; word++) {
            flood->arrivals[base + word] = reached[word] & ~heard[base + word];
            heard[base + word] |= reached[word];
        }
    }
}

/* Makes the arrivals that lack the item the next senders. */
static void forward(struct flood *flood, unsigned distance, const uint64_t *holders)
{
    const struct overlay *overlay = flood->overlay;
    uint64_t *forwarders = forwarders_at(flood, distance), links = 0;
    size_t count = 0;

    for (size_t word = 0; word < overlay->words; word++) {
        forwarders[word] = flood->arrivals[word] & ~holders[word];
        for (uint64_t bits = forwarders[word]; bits; bits &= bits - 1) {
            uint32_t peer = peer_set_lowest(word, bits);

            flood->senders.peers[count++] = peer;
            links += overlay->degrees[peer];
        }
    }
    flood->senders.count = count;
    flood->outcome.messages += links - count;
}

/* Only the few peers on a reply's route need a parent, so it is drawn when the reply passes. */
static uint32_t draw_parent(struct flood *flood, uint32_t peer, unsigned distance)
{
    size_t count = list_common(flood, overlay_neighbour_set(flood->overlay, peer),
                               forwarders_at(flood, distance - 1), flood->choices);

    return pick(flood, flood->choices, count);
}

/* Follows a reply until it reaches the asker or joins the route of an earlier one. */
static void retrace(struct flood *flood, uint32_t asker, uint32_t peer, unsigned distance)
{
    struct peer_list *replied = &flood->outcome.replied;

    for (; distance > 0 && flood->parents[peer] == NO_PEER; distance--) {
        uint32_t parent = distance == 1 ? asker : draw_parent(flood, peer, distance);

        replied->peers[replied->count++] = peer;
        flood->parents[peer] = (int32_t)parent;
        peer = parent;
    }
}

/* Has the arrivals that hold the item reply. The first hop with any supplies the download. */
static void reply(struct flood *flood, uint32_t asker, unsigned distance, const uint64_t *holders)
{
    struct peer_list *connected = &flood->outcome.connected;
    uint32_t *found = flood->senders.peers; /* they have sent, so their list is free */
    size_t count = list_common(flood, flood->arrivals, holders, found);

    for (size_t i = 0; i < count; i++)
        retrace(flood, asker, found[i], distance);
    if (count == 0 || connected->count > 0)
        return;
    for (uint32_t peer = pick(flood, found, count); peer != asker;
         peer = (uint32_t)flood->parents[peer])
        connected->peers[connected->count++] = peer;
}

const struct flood_outcome *flood_query(struct flood *flood, uint32_t asker,
                                        const uint64_t *holders)
{
    struct flood_outcome *outcome = &flood->outcome;

    for (size_t i = 0; i < outcome->replied.count; i++)
        flood->parents[outcome->replied.peers[i]] = NO_PEER;
    outcome->replied.count = outcome->connected.count = 0;
    outcome->messages = flood->ttl > 0 ? flood->overlay->degrees[asker] : 0;
    memset(outcome->silent, 0, flood->overlay->words * sizeof *outcome->silent);
    peer_set_add(outcome->silent, asker);
    flood->senders.peers[0] = asker;
    flood->senders.count = 1;
    for (unsigned distance = 1; distance <= flood->ttl; distance++) {
        spread(flood);
        reply(flood, asker, distance, holders);
        if (distance < flood->ttl)
            forward(flood, distance, holders);
    }
    peer_set_remove(outcome->silent, asker);
    for (size_t i = 0; i < outcome->replied.count; i++)
        peer_set_remove(outcome->silent, outcome->replied.peers[i]);
    return outcome;
}
