#include "mobile/cast/send/transmitter.h"

#include "base/memory.h"
#include "base/numbers.h"

#include <math.h>
#include <string.h>

enum { SEAL_COPIES = 3 };

/* In floating point, 15% of 20 is a little over 3. */
static const double ROUNDING = 1e-9;

/* Symbols that one seal covers, by their places in the order of sending. */
struct group {
    unsigned first, count;
};

/* How a stripe's symbols are grouped: the leading ones, and then the rest, each evenly. A stripe
 * that is sliced has a group to a slice. */
struct layout {
    unsigned leading, rest;
    unsigned leading_groups, groups;
};

static size_t most_symbol_bytes(const struct transmitter *transmitter)
{
    return transmitter->packet_bytes - PACKET_HEADER_BYTES;
}

static unsigned seal_count(const struct transmitter *transmitter, unsigned symbols)
{
    return (unsigned)divide_up(symbols,
                               (transmitter->packet_bytes - PACKET_SEAL_BYTES) / HASH_BYTES);
}

uint8_t *coded_stripe_bytes(struct coded_stripe *stripe)
{
    if (!stripe->symbols)
        stripe->symbols = memory_resize(NULL, 2, STRIPE_MAX_BYTES + PACKET_MAX_BYTES);
    return stripe->symbols;
}

static void forget_early_seals(struct coded_stripe *stripe)
{
    for (size_t i = 0; i < COUNT_OF(stripe->early_seals); i++)
        buffer_clear(&stripe->early_seals[i]);
}

void coded_stripe_clear(struct coded_stripe *stripe)
{
    forget_early_seals(stripe);
    free(stripe->symbols);
    *stripe = (struct coded_stripe){0};
}

void transmitter_clear(struct transmitter *transmitter)
{
    fec_clear(&transmitter->encoder);
    for (size_t i = 0; i < COUNT_OF(transmitter->seals); i++)
        buffer_clear(&transmitter->seals[i]);
    sodium_memzero(transmitter->secret, sizeof(transmitter->secret));
}

size_t transmitter_capacity(const struct transmitter *transmitter, double overhead)
{
    return MIN((size_t)(STRIPE_MAX_SYMBOLS / (1 + overhead)) * most_symbol_bytes(transmitter),
               STRIPE_MAX_BYTES);
}

/* Sets `*repairs` to the number in one turn. */
static struct stripe_shape shape_of(const struct transmitter *transmitter, size_t length,
                                    const struct coding *coding, unsigned *repairs)
{
    unsigned data = (unsigned)divide_up(length, most_symbol_bytes(transmitter));
    unsigned wanted = (unsigned)fmax(ceil(data * coding->overhead - ROUNDING), 0);

    *repairs = MIN(wanted, STRIPE_MAX_SYMBOLS - data);
    return (struct stripe_shape){
        (uint32_t)length, (uint16_t)divide_up(length, data), (uint8_t)data,
        (uint8_t)(coding->varied && *repairs ? packet_most_symbols(data) : data + *repairs)};
}

/* A seal covers symbols whose numbers are in a row, so varied repair symbols need their own. */
static struct layout layout_of(const struct transmitter *transmitter, const struct coding *coding,
                               unsigned data, unsigned repairs)
{
    unsigned leading = coding->varied || coding->sliced ? data : data + repairs;
    struct layout layout = {leading, data + repairs - leading,
                            .leading_groups = seal_count(transmitter, leading)};
    unsigned rest_groups = seal_count(transmitter, layout.rest);

    if (coding->sliced) {
        unsigned share = (unsigned)lround((double)TRANSMITTER_SLICES * repairs / (data + repairs));

        rest_groups = MAX(rest_groups, MIN(share, TRANSMITTER_SLICES / 2));
        layout.leading_groups = TRANSMITTER_SLICES - rest_groups;
    }
    layout.groups = layout.leading_groups + rest_groups;
    return layout;
}

/* It is empty if the stripe has too few symbols, or fewer groups than that. */
static struct group group_of(const struct layout *layout, unsigned number)
{
    if (number >= layout->groups)
        return (struct group){0};
    bool leads = number < layout->leading_groups;
    unsigned symbols = leads ? layout->leading : layout->rest;
    unsigned groups = leads ? layout->leading_groups : layout->groups - layout->leading_groups;
    unsigned place = leads ? number : number - layout->leading_groups;
    unsigned first = symbols * place / groups;

    return (struct group){(leads ? 0 : layout->leading) + first,
                          symbols * (place + 1) / groups - first};
}

/* The repair symbols whose seal goes early, after this group of data.
 *
 * A 0.1.0 receiver starts on a stripe at any new seal, so one that came after the stripe was whole
 * would tie up its memory for a cycle. It ignores a seal that it has had before. A seal is new if
 * its `sent` is higher, and a single symbol leaves no number between its seal's and the next. */
static struct group early_group_of(const struct layout *layout, const struct coding *coding,
                                   unsigned number)
{
    return coding->sliced && group_of(layout, number).count > 1
               ? group_of(layout, layout->leading_groups + number)
               : (struct group){0};
}

static uint64_t seal_cost(struct group group, size_t framing)
{
    return group.count
               ? SEAL_COPIES * (framing + PACKET_SEAL_BYTES + (size_t)group.count * HASH_BYTES)
               : 0;
}

uint64_t transmitter_cost(const struct transmitter *transmitter, size_t length,
                          const struct coding *coding, size_t framing)
{
    unsigned repairs = 0;
    struct stripe_shape shape = shape_of(transmitter, length, coding, &repairs);
    struct layout layout = layout_of(transmitter, coding, shape.data_symbols, repairs);
    uint64_t cost =
        (shape.data_symbols + repairs) * (framing + PACKET_HEADER_BYTES + shape.symbol_bytes);

    for (unsigned number = 0; number < layout.groups; number++)
        cost += seal_cost(group_of(&layout, number), framing) +
                seal_cost(early_group_of(&layout, coding, number), framing);
    return cost;
}

void transmitter_encode(struct transmitter *transmitter, struct coded_stripe *stripe, size_t length,
                        const struct coding *coding, uint64_t turn)
{
    struct stripe_shape shape = shape_of(transmitter, length, coding, &stripe->repairs);
    unsigned known = (unsigned)shape.symbols - shape.data_symbols;
    unsigned run = stripe->repairs ? (unsigned)(turn % divide_up(known, stripe->repairs)) : 0;

    stripe->pattern.shape = shape;
    stripe->coding = *coding;
    stripe->first_repair = shape.data_symbols + MIN(run * stripe->repairs, known - stripe->repairs);
    forget_early_seals(stripe);
    memset(stripe->symbols + length, 0, (size_t)shape.data_symbols * shape.symbol_bytes - length);
    fec_encode(&transmitter->encoder, &shape, stripe->first_repair, stripe->repairs,
               stripe->symbols);
}

static uint8_t number_at(const struct coded_stripe *stripe, unsigned place)
{
    unsigned data = stripe->pattern.shape.data_symbols;

    return (uint8_t)(place < data ? place : place - data + stripe->first_repair);
}

static void make_seal(const struct transmitter *transmitter, const struct coded_stripe *stripe,
                      struct group group, uint64_t sent, struct buffer *seal)
{
    uint8_t hashes[STRIPE_MAX_SYMBOLS][HASH_BYTES], bytes[PACKET_MAX_BYTES];
    struct packet packet = stripe->pattern;
    size_t length = packet.shape.symbol_bytes;

    for (size_t i = 0; i < group.count; i++)
        hash_of(stripe->symbols + (group.first + i) * length, length, hashes[i]);
    packet.is_seal = true;
    packet.symbol = number_at(stripe, group.first);
    packet.sent = sent;
    packet.body = hashes[0];
    packet.body_length = (size_t)group.count * HASH_BYTES;
    buffer_clear(seal);
    buffer_append(seal, bytes, packet_put_seal(&packet, transmitter->secret, bytes));
}

static void send_seal(const struct transmitter *transmitter, const struct buffer *seal)
{
    transmitter->send(transmitter->context, (const uint8_t *)seal->bytes, seal->length, NULL, 0);
}

static void send_sealed(struct transmitter *transmitter, const struct coded_stripe *stripe,
                        struct group group, const struct buffer *seal)
{
    struct packet packet = stripe->pattern;
    size_t length = packet.shape.symbol_bytes;

    for (unsigned copy = 0, place = group.first; copy < SEAL_COPIES; copy++) {
        for (; place < group.first + group.count * copy / (SEAL_COPIES - 1); place++) {
            packet.symbol = number_at(stripe, place);
            packet_put_header(&packet, transmitter->headers[place]);
            transmitter->send(transmitter->context, transmitter->headers[place],
                              PACKET_HEADER_BYTES, stripe->symbols + place * length, length);
        }
        send_seal(transmitter, seal);
    }
}

static void send_group(struct transmitter *transmitter, struct coded_stripe *stripe,
                       const struct layout *layout, unsigned number)
{
    struct group group = group_of(layout, number),
                 early = early_group_of(layout, &stripe->coding, number);

    if (stripe->coding.sliced && stripe->early_seals[number].length) {
        send_sealed(transmitter, stripe, group, &stripe->early_seals[number]);
    } else if (group.count) {
        make_seal(transmitter, stripe, group, transmitter->sent, &transmitter->seals[number]);
        send_sealed(transmitter, stripe, group, &transmitter->seals[number]);
        transmitter->sent += group.count;
    }
    if (!early.count)
        return;
    struct buffer *seal = &stripe->early_seals[layout->leading_groups + number];

    make_seal(transmitter, stripe, early, transmitter->sent - 1, seal);
    for (unsigned copy = 0; copy < SEAL_COPIES; copy++)
        send_seal(transmitter, seal);
}

void transmitter_send(struct transmitter *transmitter, struct coded_stripe *stripe, unsigned slice)
{
    struct layout layout = layout_of(transmitter, &stripe->coding,
                                     stripe->pattern.shape.data_symbols, stripe->repairs);
    unsigned end = stripe->coding.sliced ? slice + 1 : layout.groups;

    for (unsigned number = slice; number < end; number++)
        send_group(transmitter, stripe, &layout, number);
}
