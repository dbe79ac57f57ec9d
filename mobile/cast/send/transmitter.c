#include "mobile/cast/send/transmitter.h"

#include "base/memory.h"
#include "base/numbers.h"

#include <math.h>
#include <string.h>

enum { SEAL_COPIES = 3 };

/* In floating point, 15% of 20 is a little over 3. */
static const double ROUNDING = 1e-9;

static size_t most_symbol_bytes(const struct transmitter *transmitter)
{
    return transmitter->packet_bytes - PACKET_HEADER_BYTES;
}

static size_t seal_count(const struct transmitter *transmitter, size_t symbols)
{
    return (size_t)divide_up(symbols, (transmitter->packet_bytes - PACKET_SEAL_BYTES) / HASH_BYTES);
}

uint8_t *transmitter_buffer(struct transmitter *transmitter)
{
    if (!transmitter->symbols) {
        transmitter->symbols = memory_zeroed(2, STRIPE_MAX_BYTES + PACKET_MAX_BYTES);
        transmitter->seals =
            memory_zeroed(seal_count(transmitter, STRIPE_MAX_SYMBOLS), transmitter->packet_bytes);
    }
    return transmitter->symbols;
}

void transmitter_resize(struct transmitter *transmitter, size_t packet_bytes)
{
    if (packet_bytes == transmitter->packet_bytes)
        return;
    free(transmitter->symbols);
    free(transmitter->seals);
    transmitter->symbols = transmitter->seals = NULL;
    transmitter->packet_bytes = packet_bytes;
}

void transmitter_clear(struct transmitter *transmitter)
{
    fec_clear(&transmitter->encoder);
    free(transmitter->symbols);
    free(transmitter->seals);
    sodium_memzero(transmitter->secret, sizeof(transmitter->secret));
}

size_t transmitter_capacity(const struct transmitter *transmitter, double overhead)
{
    return MIN((size_t)(STRIPE_MAX_SYMBOLS / (1 + overhead)) * most_symbol_bytes(transmitter),
               STRIPE_MAX_BYTES);
}

static struct stripe_shape shape_of(const struct transmitter *transmitter, size_t length,
                                    double overhead)
{
    uint64_t data = divide_up(length, most_symbol_bytes(transmitter));
    uint64_t repairs = (uint64_t)fmax(ceil((double)data * overhead - ROUNDING), 0);

    return (struct stripe_shape){(uint32_t)length, (uint16_t)divide_up(length, data), (uint8_t)data,
                                 (uint8_t)MIN(data + repairs, STRIPE_MAX_SYMBOLS)};
}

uint64_t transmitter_cost(const struct transmitter *transmitter, size_t length, double overhead,
                          size_t framing)
{
    struct stripe_shape shape = shape_of(transmitter, length, overhead);

    return shape.symbols * (framing + PACKET_HEADER_BYTES + shape.symbol_bytes +
                            (size_t)SEAL_COPIES * HASH_BYTES) +
           SEAL_COPIES * seal_count(transmitter, shape.symbols) * (framing + PACKET_SEAL_BYTES);
}

static void send_group(struct transmitter *transmitter, struct packet packet, size_t first,
                       size_t count, uint8_t *seal)
{
    uint8_t hashes[STRIPE_MAX_SYMBOLS][HASH_BYTES];
    size_t length = packet.shape.symbol_bytes;

    for (size_t i = 0; i < count; i++)
        hash_of(transmitter->symbols + (first + i) * length, length, hashes[i]);
    packet.is_seal = true;
    packet.symbol = (uint8_t)first;
    packet.sent = transmitter->sent;
    packet.body = hashes[0];
    packet.body_length = count * HASH_BYTES;
    size_t seal_length = packet_put_seal(&packet, transmitter->secret, seal);

    packet.is_seal = false;
    for (size_t copy = 0, i = 0; copy < SEAL_COPIES; copy++) {
        for (; i < count * copy / (SEAL_COPIES - 1); i++) {
            packet.symbol = (uint8_t)(first + i);
            packet_put_header(&packet, transmitter->headers[first + i]);
            transmitter->send(transmitter->context, transmitter->headers[first + i],
                              PACKET_HEADER_BYTES, transmitter->symbols + (first + i) * length,
                              length);
        }
        transmitter->send(transmitter->context, seal, seal_length, NULL, 0);
    }
    transmitter->sent += count;
}

void transmitter_send(struct transmitter *transmitter, const struct packet *pattern, size_t length,
                      double overhead)
{
    struct packet packet = *pattern;

    packet.shape = shape_of(transmitter, length, overhead);
    size_t symbols = packet.shape.symbols, groups = seal_count(transmitter, symbols);

    memset(transmitter->symbols + length, 0,
           (size_t)packet.shape.data_symbols * packet.shape.symbol_bytes - length);
    fec_encode(&transmitter->encoder, &packet.shape, transmitter->symbols);
    for (size_t group = 0; group < groups; group++) {
        size_t first = symbols * group / groups;

        send_group(transmitter, packet, first, symbols * (group + 1) / groups - first,
                   transmitter->seals + group * transmitter->packet_bytes);
    }
}
