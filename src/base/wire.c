#include "base/wire.h"

#include <assert.h>
#include <string.h>

void wire_store(uint8_t *out, uint64_t value, size_t width)
{
    for (size_t i = width; i-- > 0; value >>= 8)
        out[i] = (uint8_t)value;
}

void wire_put(struct buffer *out, uint64_t value, size_t width)
{
    uint8_t bytes[sizeof(value)];

    wire_store(bytes, value, width);
    buffer_append(out, bytes, width);
}

void wire_put_real(struct buffer *out, double value)
{
    uint64_t bits = 0;

    memcpy(&bits, &value, sizeof(bits));
    wire_put(out, bits, sizeof(bits));
}

void wire_put_text(struct buffer *out, const char *text)
{
    size_t length = strlen(text);

    assert(length <= UINT16_MAX);
    wire_put(out, length, 2);
    buffer_append(out, text, length);
}

struct wire wire_open(const void *bytes, size_t length)
{
    const uint8_t *start = bytes ? bytes : "";

    return (struct wire){start, start + length, false};
}

size_t wire_left(const struct wire *wire)
{
    return (size_t)(wire->end - wire->at);
}

bool wire_is_spent(const struct wire *wire)
{
    return !wire->broken && wire->at == wire->end;
}

const uint8_t *wire_take_bytes(struct wire *wire, size_t length)
{
    const uint8_t *bytes = wire->at;

    wire->broken |= length > wire_left(wire);
    if (wire->broken)
        return NULL;
    wire->at += length;
    return bytes;
}

uint64_t wire_take(struct wire *wire, size_t width)
{
    const uint8_t *bytes = wire_take_bytes(wire, width);
    uint64_t value = 0;

    for (size_t i = 0; bytes && i < width; i++)
        value = value << 8 | bytes[i];
    return value;
}

double wire_take_real(struct wire *wire)
{
    uint64_t bits = wire_take(wire, sizeof(bits));
    double value = 0;

    memcpy(&value, &bits, sizeof(value));
    wire->broken |= !(value >= 0);
    return wire->broken ? 0 : value;
}

void wire_take_text(struct wire *wire, char *out, size_t size)
{
    size_t length = (size_t)wire_take(wire, 2);
    const uint8_t *bytes = wire_take_bytes(wire, length);

    *out = '\0';
    if (!bytes || length >= size || memchr(bytes, '\0', length)) {
        wire->broken = true;
        return;
    }
    memcpy(out, bytes, length);
    out[length] = '\0';
}

void wire_put_near(struct buffer *out, int64_t value, int64_t likely)
{
    uint64_t difference = (uint64_t)value - (uint64_t)likely;
    uint64_t folded = difference << 1 ^ -(difference >> 63);
    uint8_t bytes[10];
    size_t length = 0;

    for (; folded >= 0x80; folded >>= 7)
        bytes[length++] = (uint8_t)(folded | 0x80);
    bytes[length++] = (uint8_t)folded;
    buffer_append(out, bytes, length);
}

int64_t wire_take_near(struct wire *wire, int64_t likely)
{
    uint64_t folded = 0;

    for (unsigned shift = 0; shift < 64 && wire->at < wire->end; shift += 7) {
        uint8_t byte = *wire->at++;

        folded |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return (int64_t)((uint64_t)likely + (folded >> 1 ^ -(folded & 1)));
    }
    wire->broken = true;
    return 0;
}
