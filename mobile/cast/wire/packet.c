#include "mobile/cast/wire/packet.h"

#include "base/numbers.h"
#include "base/wire.h"

#include <errno.h>
#include <string.h>

enum { MAGIC = 'L' << 16 | 'F' << 8 | 'C' };

static uint64_t short_hash(const void *bytes, size_t length)
{
    uint8_t hash[HASH_BYTES];

    hash_of(bytes, length, hash);
    struct wire wire = wire_open(hash, sizeof(hash));

    return wire_take(&wire, 4);
}

void packet_name_channel(struct channel *channel, const char *url)
{
    channel->id = short_hash(channel->public_key, KEY_BYTES) << 32 | short_hash(url, strlen(url));
}

unsigned packet_most_symbols(unsigned data_symbols)
{
    return MIN(2 * data_symbols + 2, STRIPE_MAX_SYMBOLS);
}

static bool take_seal(struct wire *wire, struct packet *seal)
{
    struct stripe_shape *shape = &seal->shape;
    size_t count = (size_t)wire_take(wire, 1);

    shape->length = (uint32_t)wire_take(wire, 4);
    shape->symbol_bytes = (uint16_t)wire_take(wire, 2);
    shape->data_symbols = (uint8_t)wire_take(wire, 1);
    shape->symbols = (uint8_t)wire_take(wire, 1);
    seal->stripes = (uint32_t)wire_take(wire, 4);
    seal->sent = wire_take(wire, 8);
    seal->position = wire_take(wire, 8);
    seal->body_length = count * HASH_BYTES;
    seal->body = wire_take_bytes(wire, seal->body_length);
    wire_take_bytes(wire, crypto_sign_BYTES);

    return wire_is_spent(wire) && count > 0 && seal->symbol + count <= shape->symbols &&
           seal->stripe < seal->stripes && shape->length > 0 && shape->length <= STRIPE_MAX_BYTES &&
           shape->data_symbols > 0 && shape->data_symbols <= shape->symbols &&
           shape->symbols <= packet_most_symbols(shape->data_symbols) &&
           shape->symbol_bytes <= PACKET_MAX_BYTES &&
           shape->symbol_bytes == divide_up(shape->length, shape->data_symbols);
}

int packet_parse(const uint8_t *bytes, size_t length, struct packet *packet)
{
    struct wire wire = wire_open(bytes, length);

    *packet = (struct packet){0};
    if (wire_take(&wire, 3) != MAGIC)
        return -EPROTO;
    if (wire_take(&wire, 1) != PACKET_VERSION)
        return wire.broken ? -EBADMSG : -EPROTONOSUPPORT;
    uint64_t kind = wire_take(&wire, 1), part = wire_take(&wire, 1);

    packet->is_seal = kind == 1;
    packet->part = (enum part)MIN(part, PART_DATA);
    packet->symbol = (uint8_t)wire_take(&wire, 1);
    packet->channel = wire_take(&wire, 8);
    packet->serial = wire_take(&wire, 8);
    packet->stripe = (uint32_t)wire_take(&wire, 4);
    if (kind > 1 || part > PART_DATA || length > PACKET_MAX_BYTES ||
        packet->symbol >= STRIPE_MAX_SYMBOLS || wire.broken || !wire_left(&wire))
        return -EBADMSG;
    packet->body = wire.at;
    packet->body_length = wire_left(&wire);
    return !packet->is_seal || take_seal(&wire, packet) ? 0 : -EBADMSG;
}

bool packet_is_signed(const uint8_t *bytes, size_t length, const struct channel *channel)
{
    size_t signed_length = length - crypto_sign_BYTES;

    return crypto_sign_verify_detached(bytes + signed_length, bytes, signed_length,
                                       channel->public_key) == 0;
}

static uint8_t *put(uint8_t *out, uint64_t value, size_t width)
{
    wire_store(out, value, width);
    return out + width;
}

void packet_put_header(const struct packet *packet, uint8_t out[PACKET_HEADER_BYTES])
{
    uint8_t *at = put(out, MAGIC << 8 | PACKET_VERSION, 4);

    at = put(at, packet->is_seal, 1);
    at = put(at, packet->part, 1);
    at = put(at, packet->symbol, 1);
    at = put(at, packet->channel, 8);
    at = put(at, packet->serial, 8);
    put(at, packet->stripe, 4);
}

size_t packet_put_seal(const struct packet *seal, const uint8_t secret[crypto_sign_SECRETKEYBYTES],
                       uint8_t *out)
{
    uint8_t *at = put(out + PACKET_HEADER_BYTES, seal->body_length / HASH_BYTES, 1);

    packet_put_header(seal, out);
    at = put(at, seal->shape.length, 4);
    at = put(at, seal->shape.symbol_bytes, 2);
    at = put(at, seal->shape.data_symbols, 1);
    at = put(at, seal->shape.symbols, 1);
    at = put(at, seal->stripes, 4);
    at = put(at, seal->sent, 8);
    at = put(at, seal->position, 8);
    memcpy(at, seal->body, seal->body_length);
    at += seal->body_length;
    crypto_sign_detached(at, NULL, out, (size_t)(at - out), secret);
    return (size_t)(at - out) + crypto_sign_BYTES;
}
