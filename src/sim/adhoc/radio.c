#include "sim/adhoc/radio.h"

#include "base/memory.h"

#include <assert.h>
#include <string.h>

struct transmission {
    uint32_t from, other; /* the addressee, or the one that a broadcast leaves out */
    bool broadcast;
    struct peer_message message; /* owns a table's stamps */
};

struct wave {
    struct transmission *transmissions;
    size_t count, capacity;
};

struct radio {
    struct peer *const *peers;
    size_t hosts;
    bool *linked;
    uint32_t *degree, *neighbours; /* [host], and [host * hosts + i] */
    struct wave waves[2];
    struct wave *next; /* filled while the other is delivered */
    struct radio_counts counts;
};

struct radio *radio_create(struct peer *const *peers, size_t hosts)
{
    struct radio *radio = memory_new(struct radio);

    assert(hosts <= PEER_MAX_NEIGHBOURS + 1);
    radio->peers = peers;
    radio->hosts = hosts;
    radio->linked = memory_zeroed(hosts * hosts, sizeof(*radio->linked));
    radio->degree = memory_zeroed(hosts, sizeof(*radio->degree));
    radio->neighbours = memory_zeroed(hosts * hosts, sizeof(*radio->neighbours));
    radio->next = &radio->waves[0];
    return radio;
}

static void release(const struct transmission *transmission)
{
    if (transmission->message.kind == PEER_TABLE)
        free((void *)transmission->message.table.stamps);
}

void radio_destroy(struct radio *radio)
{
    for (size_t i = 0; i < radio->next->count; i++)
        release(&radio->next->transmissions[i]);
    free(radio->waves[0].transmissions);
    free(radio->waves[1].transmissions);
    free(radio->neighbours);
    free(radio->degree);
    free(radio->linked);
    free(radio);
}

const bool *radio_links(const struct radio *radio)
{
    return radio->linked;
}

const struct radio_counts *radio_counts(const struct radio *radio)
{
    return &radio->counts;
}

static void claim(const struct radio *radio, size_t host, size_t name, size_t *island)
{
    if (island[host] != SIZE_MAX)
        return;
    island[host] = name;
    for (size_t i = 0; i < radio->degree[host]; i++)
        claim(radio, radio->neighbours[host * radio->hosts + i], name, island);
}

void radio_islands(const struct radio *radio, size_t *island)
{
    for (size_t host = 0; host < radio->hosts; host++)
        island[host] = SIZE_MAX;
    for (size_t host = 0; host < radio->hosts; host++)
        claim(radio, host, host, island);
}

static void set_end(struct radio *radio, size_t host, size_t other, bool linked, double now)
{
    bool *row = &radio->linked[host * radio->hosts];

    assert(row[other] != linked);
    row[other] = linked;
    radio->degree[host] = 0;
    for (uint32_t i = 0; i < radio->hosts; i++)
        if (row[i])
            radio->neighbours[host * radio->hosts + radio->degree[host]++] = i;
    if (linked)
        peer_join(radio->peers[host], other, now);
    else
        peer_leave(radio->peers[host], other);
}

void radio_set_link(struct radio *radio, size_t a, size_t b, bool linked, double now)
{
    set_end(radio, a, b, linked, now);
    set_end(radio, b, a, linked, now);
}

static void transmit(struct radio *radio, size_t from, size_t other, bool broadcast,
                     const struct peer_message *message)
{
    struct wave *wave = radio->next;

    if (wave->count == wave->capacity)
        wave->transmissions = memory_grow(wave->transmissions, &wave->capacity, wave->count + 1,
                                          sizeof(*wave->transmissions));
    struct transmission *transmission = &wave->transmissions[wave->count++];

    transmission->from = (uint32_t)from;
    transmission->other = (uint32_t)other;
    transmission->broadcast = broadcast;
    transmission->message = *message;
    radio->counts.sent[message->kind]++;
    if (message->kind == PEER_TABLE) {
        struct peer_stamp *stamps = memory_zeroed(message->table.count + 1, sizeof(*stamps));

        memcpy(stamps, message->table.stamps, message->table.count * sizeof(*stamps));
        transmission->message.table.stamps = stamps;
        radio->counts.stamps += message->table.count;
    }
}

void radio_send(struct radio *radio, size_t from, size_t to, const struct peer_message *message)
{
    transmit(radio, from, to, false, message);
}

void radio_broadcast(struct radio *radio, size_t from, size_t except,
                     const struct peer_message *message)
{
    transmit(radio, from, except, true, message);
}

static void carry(const struct radio *radio, const struct transmission *transmission, double now)
{
    size_t from = transmission->from;
    const uint32_t *neighbours = &radio->neighbours[from * radio->hosts];

    if (transmission->broadcast) {
        for (size_t i = 0; i < radio->degree[from]; i++)
            if (neighbours[i] != transmission->other)
                peer_receive(radio->peers[neighbours[i]], from, &transmission->message, now);
    } else if (radio->linked[from * radio->hosts + transmission->other]) {
        peer_receive(radio->peers[transmission->other], from, &transmission->message, now);
    }
}

void radio_deliver(struct radio *radio, double now)
{
    while (radio->next->count > 0) {
        struct wave *wave = radio->next;

        radio->next = &radio->waves[wave == &radio->waves[0]];
        for (size_t i = 0; i < wave->count; i++) {
            carry(radio, &wave->transmissions[i], now);
            release(&wave->transmissions[i]);
        }
        wave->count = 0;
    }
}
