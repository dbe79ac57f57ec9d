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

/* A seal comes again with its symbols, at most this many symbols after it first came. */
enum { LONGEST_SEAL_LIFE = 65536 };

struct partial {
    struct list link;
    struct held_stripe held;
    bool recalled, refused;
    bool sealed[STRIPE_MAX_SYMBOLS];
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
    struct list active;                 /* the longest off the air first */
    struct list refused[PART_DATA + 1]; /* the earliest first */
    uint64_t refused_bytes;
    struct list strays;
    unsigned stray_count;

    /* The last seal, if `hearing`. Its stripe has no partial if it is done with or not wanted. */
    bool hearing, repeated;
    uint64_t key;
    unsigned data_symbols;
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

static struct partial *partial_of(struct list *link)
{
    return container_of(link, struct partial, link);
}

static void move(struct assembler *assembler, struct partial *partial, bool refused)
{
    assembler->refused_bytes -= partial->refused ? weight_of(&partial->held.shape) : 0;
    assembler->refused_bytes += refused ? weight_of(&partial->held.shape) : 0;
    partial->refused = refused;
    list_remove(&partial->link);
    list_append(refused ? &assembler->refused[partial->held.stripe.part] : &assembler->active,
                &partial->link);
}

static void drop(struct assembler *assembler, struct partial *partial)
{
    move(assembler, partial, false);
    assembler->counts.held_bytes -= weight_of(&partial->held.shape);
    map_remove(&assembler->partials,
               key_of(partial->held.stripe.part, partial->held.stripe.number));
    list_remove(&partial->link);
    free(partial);
}

/* `visit` may drop the partial that it is given. */
static void visit_all(struct assembler *assembler,
                      void (*visit)(struct assembler *assembler, struct partial *partial))
{
    for (enum part part = 0; part <= PART_DATA; part++)
        list_for_each(link, &assembler->refused[part])
            visit(assembler, partial_of(link));
    list_for_each(link, &assembler->active)
        visit(assembler, partial_of(link));
}

/* Returns whether nothing would be lost with the partial. */
static bool set_aside(struct assembler *assembler, const struct partial *partial, bool urgent)
{
    return !partial->held.count ||
           (partial->held.stripe.part == PART_DATA && assembler->callbacks.set_aside &&
            assembler->callbacks.set_aside(assembler->context, &partial->held, urgent));
}

static void give_up(struct assembler *assembler, struct partial *partial)
{
    set_aside(assembler, partial, true);
    drop(assembler, partial);
}

void assembler_set_all_aside(struct assembler *assembler)
{
    visit_all(assembler, give_up);
}

static void make_room(struct assembler *assembler, uint64_t bytes)
{
    while (assembler->counts.held_bytes &&
           assembler->counts.held_bytes + bytes > assembler->memory) {
        enum part part = PART_DATA;

        if (assembler->refused_bytes > assembler->memory / 2 || list_is_empty(&assembler->active)) {
            while (list_is_empty(&assembler->refused[part]))
                part--;
            drop(assembler, partial_of(assembler->refused[part].previous));
        } else if (set_aside(assembler, partial_of(assembler->active.next), false)) {
            drop(assembler, partial_of(assembler->active.next));
        } else {
            move(assembler, partial_of(assembler->active.next), true);
        }
    }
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
    list_init(&assembler->active);
    for (enum part part = 0; part <= PART_DATA; part++)
        list_init(&assembler->refused[part]);
    list_init(&assembler->strays);
    return assembler;
}

void assembler_destroy(struct assembler *assembler)
{
    visit_all(assembler, drop);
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
    if (assembler->callbacks.assembled(assembler->context, &partial->held.stripe))
        drop(assembler, partial);
}

static void recall(struct assembler *assembler, struct partial *partial)
{
    if (!partial->recalled && partial->held.stripe.part == PART_DATA && assembler->callbacks.recall)
        partial->recalled = assembler->callbacks.recall(assembler->context, &partial->held.stripe);
}

static void ask_again(struct assembler *assembler, struct partial *partial)
{
    (partial->held.stripe.bytes ? offer : recall)(assembler, partial);
}

void assembler_offer_again(struct assembler *assembler)
{
    visit_all(assembler, ask_again);
}

static void add(struct partial *partial, unsigned number, const uint8_t *bytes)
{
    struct held_stripe *held = &partial->held;

    if (held->present[number] || (number >= held->shape.data_symbols && !fec_is_available()))
        return;
    memcpy(held->symbols + (size_t)number * held->shape.symbol_bytes, bytes,
           held->shape.symbol_bytes);
    held->present[number] = true;
    held->count++;
}

static void finish_if_enough(struct assembler *assembler, struct partial *partial)
{
    struct held_stripe *held = &partial->held;

    if (held->count < held->shape.data_symbols)
        return;
    assembler->counts.repaired += fec_decode(&held->shape, held->present, held->symbols);
    memset(held->present, true, held->shape.data_symbols);
    held->stripe.bytes = held->symbols;
    offer(assembler, partial);
}

const struct held_stripe *assembler_find(const struct assembler *assembler, uint32_t number)
{
    const struct partial *partial = map_get(&assembler->partials, key_of(PART_DATA, number));

    return partial ? &partial->held : NULL;
}

void assembler_restore(struct assembler *assembler, uint32_t number,
                       const uint8_t *const symbols[STRIPE_MAX_SYMBOLS])
{
    struct partial *partial = map_get(&assembler->partials, key_of(PART_DATA, number));

    if (partial->held.stripe.bytes)
        return;
    for (unsigned i = 0; i < partial->held.shape.symbols; i++)
        if (symbols[i])
            add(partial, i, symbols[i]);
    partial->held.restored = true;
    finish_if_enough(assembler, partial);
}

/* Repair symbols whose seal went ahead of them are left out of the sender's count. */
static bool is_counted(const struct assembler *assembler, const struct packet *packet,
                       const struct partial *partial)
{
    unsigned data = partial ? partial->held.shape.data_symbols : assembler->data_symbols;

    return packet->part != PART_DATA || packet->symbol < data ||
           (key_of(packet->part, packet->stripe) == assembler->key && !assembler->repeated);
}

/* Returns false if no seal has told of the symbol yet. */
static bool place(struct assembler *assembler, const struct packet *packet)
{
    uint64_t key = key_of(packet->part, packet->stripe);
    struct partial *partial = map_get(&assembler->partials, key);
    bool needed = partial && !partial->held.stripe.bytes;

    if (packet->serial != assembler->serial ||
        (needed ? !partial->sealed[packet->symbol] : !assembler->hearing || key != assembler->key))
        return false;
    if (needed &&
        (packet->body_length != partial->held.shape.symbol_bytes ||
         !hash_matches(packet->body, packet->body_length, partial->hashes[packet->symbol]))) {
        assembler->counts.damaged++;
        return true;
    }
    assembler->received += is_counted(assembler, packet, partial);
    if (needed) {
        add(partial, packet->symbol, packet->body);
        finish_if_enough(assembler, partial);
    }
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
    make_room(assembler, weight_of(shape));
    struct partial *partial = memory_resize(NULL, 1, weight_of(shape));

    *partial = (struct partial){.held = {*stripe, *shape, .symbols = partial->symbols}};
    assembler->counts.held_bytes += weight_of(shape);
    map_put(&assembler->partials, key_of(stripe->part, stripe->number), partial);
    return partial;
}

/* A file that changes under the sender changes its stripe within one serial. */
static bool fits(const struct partial *partial, const struct packet *seal)
{
    if (memcmp(&partial->held.shape, &seal->shape, sizeof(seal->shape)) != 0)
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
    uint64_t key = key_of(seal->part, seal->stripe);
    struct partial *partial = map_get(&assembler->partials, key);
    bool wanted = assembler->callbacks.wants(assembler->context, &stripe);

    assembler->hearing = true;
    assembler->key = key;
    assembler->data_symbols = seal->shape.data_symbols;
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
    move(assembler, partial, false);
    recall(assembler, partial);
}

static void follow_sender(struct assembler *assembler, const struct packet *seal, bool fresh)
{
    struct assembler_counts *counts = &assembler->counts;

    if (fresh) {
        assembler_set_all_aside(assembler);
        assembler->received = counts->expected - counts->lost;
    } else {
        counts->expected += seal->sent - assembler->sent;
        counts->lost = excess(counts->expected, assembler->received);
    }
    assembler->serial = seal->serial;
    assembler->sent = seal->sent;
    assembler->callbacks.heard(assembler->context, seal->serial, seal->position);
}

static void take_seal(struct assembler *assembler, const struct packet *seal)
{
    bool fresh = !assembler->hearing || seal->serial > assembler->serial;
    bool repeated = !fresh && seal->sent <= assembler->sent;

    /* Any older seal is a replay, and its stripe is off the air. */
    if (repeated && assembler->sent - seal->sent > LONGEST_SEAL_LIFE)
        return;
    assembler->repeated = repeated;
    if (!repeated)
        follow_sender(assembler, seal, fresh);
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
        counts->other_key += result == 0 && packet.channel >> 32 != assembler->channel.id >> 32;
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
