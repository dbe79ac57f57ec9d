#include "mobile/cast/receive/assembler.h"

#include "base/list.h"
#include "base/map.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "mobile/cast/wire/fec.h"

#include <errno.h>
#include <string.h>

/* Symbols that wait for a later copy of their seal. */
enum { MOST_STRAYS = 256 };

struct partial {
    struct list link;
    struct stripe stripe;
    struct stripe_shape shape;
    unsigned present_count;
    bool sealed[STRIPE_MAX_SYMBOLS], present[STRIPE_MAX_SYMBOLS];
    uint8_t hashes[STRIPE_MAX_SYMBOLS][HASH_BYTES];
    uint8_t symbols[];
};

struct stray {
    struct list link;
    struct packet packet;
    uint8_t body[];
};

struct assembler {
    struct channel channel;
    struct assembler_callbacks callbacks;
    void *context;
    uint64_t serial, memory;
    struct map partials;
    struct list request, strays; /* the earliest first */
    unsigned stray_count;

    /* The stripe on the air, if `hearing`; it has no partial if it is done with or not wanted. */
    bool hearing;
    uint64_t key, turn;
    uint64_t sent, received; /* by the newest seal; and symbols since the first */
    uint8_t seal[PACKET_MAX_BYTES];
    size_t seal_length;
    struct assembler_counts counts;
};

static uint64_t key_of(enum part part, uint32_t stripe)
{
    return (uint64_t)part << 32 | stripe;
}

static uint64_t weight_of(const struct stripe_shape *shape)
{
    return sizeof(struct partial) + (uint64_t)shape->symbols * shape->symbol_bytes;
}

static void drop(struct assembler *assembler, struct partial *partial)
{
    assembler->counts.held_bytes -= weight_of(&partial->shape);
    map_remove(&assembler->partials, key_of(partial->stripe.part, partial->stripe.number));
    list_remove(&partial->link);
    free(partial);
}

static void drop_all(struct assembler *assembler)
{
    list_for_each(link, &assembler->request)
        drop(assembler, container_of(link, struct partial, link));
}

struct assembler *assembler_create(const struct channel *channel, uint64_t serial, uint64_t memory,
                                   const struct assembler_callbacks *callbacks, void *context)
{
    struct assembler *assembler = memory_new(struct assembler);

    assembler->channel = *channel;
    assembler->callbacks = *callbacks;
    assembler->context = context;
    assembler->serial = serial;
    assembler->memory = memory;
    list_init(&assembler->request);
    list_init(&assembler->strays);
    return assembler;
}

void assembler_destroy(struct assembler *assembler)
{
    drop_all(assembler);
    list_for_each(link, &assembler->strays)
        free(container_of(link, struct stray, link));
    map_clear(&assembler->partials);
    free(assembler);
}

const struct assembler_counts *assembler_counts(const struct assembler *assembler)
{
    return &assembler->counts;
}

static void offer(struct assembler *assembler, struct partial *partial)
{
    if (assembler->callbacks.assembled(assembler->context, &partial->stripe))
        drop(assembler, partial);
}

void assembler_offer_again(struct assembler *assembler)
{
    list_for_each(link, &assembler->request) {
        if (container_of(link, struct partial, link)->stripe.bytes)
            offer(assembler, container_of(link, struct partial, link));
    }
}

static void fill(struct assembler *assembler, struct partial *partial, const struct packet *packet)
{
    uint8_t hash[HASH_BYTES];

    hash_of(packet->body, packet->body_length, hash);
    if (packet->body_length != partial->shape.symbol_bytes ||
        memcmp(hash, partial->hashes[packet->symbol], sizeof(hash)) != 0) {
        assembler->counts.damaged++;
        return;
    }
    assembler->received++;
    if (partial->present[packet->symbol])
        return;
    memcpy(partial->symbols + packet->symbol * packet->body_length, packet->body,
           packet->body_length);
    partial->present[packet->symbol] = true;
    if (++partial->present_count < partial->shape.data_symbols)
        return;
    assembler->counts.repaired += fec_decode(&partial->shape, partial->present, partial->symbols);
    partial->stripe.bytes = partial->symbols;
    offer(assembler, partial);
}

/* Returns false if no seal has told of the symbol yet. */
static bool place(struct assembler *assembler, const struct packet *packet)
{
    uint64_t key = key_of(packet->part, packet->stripe);
    struct partial *partial = map_get(&assembler->partials, key);
    bool needed = partial && !partial->stripe.bytes;

    if (packet->serial != assembler->serial ||
        (needed ? !partial->sealed[packet->symbol] : !assembler->hearing || key != assembler->key))
        return false;
    if (needed)
        fill(assembler, partial, packet);
    else
        assembler->received++;
    return true;
}

static void keep_stray(struct assembler *assembler, const struct packet *packet)
{
    struct stray *stray = memory_resize(NULL, 1, sizeof(*stray) + packet->body_length);

    if (assembler->stray_count == MOST_STRAYS)
        free(container_of(list_pop(&assembler->strays), struct stray, link));
    else
        assembler->stray_count++;
    stray->packet = *packet;
    stray->packet.body = memcpy(stray->body, packet->body, packet->body_length);
    list_append(&assembler->strays, &stray->link);
    assembler->counts.unsealed++;
}

static void place_strays(struct assembler *assembler)
{
    list_for_each(link, &assembler->strays) {
        struct stray *stray = container_of(link, struct stray, link);

        if (place(assembler, &stray->packet)) {
            assembler->counts.unsealed--;
            assembler->stray_count--;
            list_remove(link);
            free(stray);
        }
    }
}

static struct partial *begin(struct assembler *assembler, const struct stripe *stripe,
                             const struct stripe_shape *shape)
{
    while (assembler->counts.held_bytes + weight_of(shape) > assembler->memory &&
           !list_is_empty(&assembler->request))
        drop(assembler, container_of(assembler->request.previous, struct partial, link));
    struct partial *partial = memory_resize(NULL, 1, weight_of(shape));

    *partial = (struct partial){.stripe = *stripe, .shape = *shape};
    assembler->counts.held_bytes += weight_of(shape);
    map_put(&assembler->partials, key_of(stripe->part, stripe->number), partial);
    list_append(&assembler->request, &partial->link);
    return partial;
}

/* A file that changes under the sender changes its stripe within one serial. */
static bool fits(const struct partial *partial, const struct packet *seal)
{
    if (memcmp(&partial->shape, &seal->shape, sizeof(seal->shape)) != 0)
        return false;
    for (size_t i = 0; i < seal->body_length / HASH_BYTES; i++)
        if (partial->sealed[seal->symbol + i] &&
            memcmp(partial->hashes[seal->symbol + i], seal->body + i * HASH_BYTES, HASH_BYTES) != 0)
            return false;
    return true;
}

static void apply_seal(struct assembler *assembler, const struct packet *seal)
{
    struct stripe stripe = {seal->serial, seal->part, seal->stripe, seal->stripes,
                            .length = seal->shape.length};
    uint64_t key = key_of(seal->part, seal->stripe), turn = seal->sent - seal->symbol;
    struct partial *partial = map_get(&assembler->partials, key);
    bool new_turn = !assembler->hearing || key != assembler->key || turn != assembler->turn;
    bool wanted =
        new_turn ? assembler->callbacks.wants(assembler->context, &stripe) : partial != NULL;

    assembler->hearing = true;
    assembler->key = key;
    assembler->turn = turn;
    if (partial && (!wanted || !fits(partial, seal))) {
        drop(assembler, partial);
        partial = NULL;
    }
    if (!wanted)
        return;
    if (!partial)
        partial = begin(assembler, &stripe, &seal->shape);
    memcpy(partial->hashes[seal->symbol], seal->body, seal->body_length);
    memset(partial->sealed + seal->symbol, true, seal->body_length / HASH_BYTES);
}

static void take_seal(struct assembler *assembler, const struct packet *seal)
{
    struct assembler_counts *counts = &assembler->counts;
    bool fresh = !assembler->hearing || seal->serial > assembler->serial;

    /* A seal that has been overtaken is a straggler or a replay, and its stripe is off the air. */
    if (!fresh && seal->sent <= assembler->sent)
        return;
    if (fresh) {
        drop_all(assembler);
        assembler->hearing = false;
        assembler->received = counts->expected - counts->lost;
    } else {
        counts->expected += seal->sent - assembler->sent;
        counts->lost = excess(counts->expected, assembler->received);
    }
    assembler->serial = seal->serial;
    assembler->sent = seal->sent;
    assembler->callbacks.heard(assembler->context, seal->serial, seal->position);
    apply_seal(assembler, seal);
    place_strays(assembler);
}

void assembler_take(struct assembler *assembler, const uint8_t *bytes, size_t length)
{
    struct assembler_counts *counts = &assembler->counts;
    struct packet packet;
    int result = packet_parse(bytes, length, &packet);

    counts->packets++;
    if (result == -EBADMSG) {
        counts->damaged++;
        return;
    }
    if (result < 0 || packet.channel != assembler->channel.id) {
        counts->foreign++;
        counts->other_version += result == -EPROTONOSUPPORT;
        counts->other_url += result == 0 && packet.channel >> 32 == assembler->channel.id >> 32;
    } else if (packet.serial < assembler->serial) {
        counts->outdated++;
    } else if (!packet.is_seal) {
        if (!place(assembler, &packet))
            keep_stray(assembler, &packet);
    } else if (length == assembler->seal_length && memcmp(bytes, assembler->seal, length) == 0) {
        return;
    } else if (packet_is_signed(bytes, length, &assembler->channel)) {
        memcpy(assembler->seal, bytes, length);
        assembler->seal_length = length;
        take_seal(assembler, &packet);
    } else {
        counts->damaged++;
    }
}
