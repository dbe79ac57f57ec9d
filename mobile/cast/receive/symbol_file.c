#include "mobile/cast/receive/symbol_file.h"

#include "base/memory.h"
#include "base/random.h"
#include "base/wire.h"
#include "store/hash.h"

enum { RECORD_HEAD_BYTES = 11 };

static void seed_symbols(const struct catalogue *catalogue, const struct held_stripe *held,
                         uint64_t seeds[STRIPE_MAX_SYMBOLS])
{
    const struct stripe_shape *shape = &held->shape;

    for (uint64_t i = 0; i < shape->symbols; i++)
        seeds[i] = random_mix(i);
    for (struct catalogue_block at = {0};
         catalogue_next_block(catalogue, held->stripe.number, &at);) {
        uint64_t made_of =
            hash_bytes(catalogue_block_hash(catalogue, at.entry, at.block), HASH_BYTES, at.offset);

        for (size_t i = at.offset / shape->symbol_bytes;
             i <= (at.offset + at.length - 1) / shape->symbol_bytes; i++)
            seeds[i] += made_of;
        for (size_t i = shape->data_symbols; i < shape->symbols; i++)
            seeds[i] += made_of;
    }
}

void symbol_file_encode(const struct catalogue *catalogue, const struct held_stripe *held,
                        struct buffer *file)
{
    size_t length = held->shape.symbol_bytes;
    size_t count = MIN(held->count, held->shape.data_symbols);
    size_t capacity = count * (RECORD_HEAD_BYTES + length) + 1;
    uint64_t seeds[STRIPE_MAX_SYMBOLS];

    *file = (struct buffer){memory_resize(NULL, capacity, 1), 0, capacity};
    seed_symbols(catalogue, held, seeds);
    for (size_t i = 0; count; i++) {
        if (!held->present[i])
            continue;
        wire_put(file, i, 1);
        wire_put(file, length, 2);
        wire_put(file, hash_bytes(held->symbols + i * length, length, seeds[i]), 8);
        buffer_append(file, held->symbols + i * length, length);
        count--;
    }
}

void symbol_file_decode(const struct catalogue *catalogue, const struct held_stripe *held,
                        const struct buffer *file, const uint8_t *found[STRIPE_MAX_SYMBOLS])
{
    uint64_t seeds[STRIPE_MAX_SYMBOLS];

    if (!file->length)
        return;
    seed_symbols(catalogue, held, seeds);
    for (struct wire wire = wire_open(file->bytes, file->length);
         wire_left(&wire) && !wire.broken;) {
        size_t number = (size_t)wire_take(&wire, 1), length = (size_t)wire_take(&wire, 2);
        uint64_t checksum = wire_take(&wire, 8);
        const uint8_t *bytes = wire_take_bytes(&wire, length);

        if (!wire.broken && number < held->shape.symbols && length == held->shape.symbol_bytes &&
            checksum == hash_bytes(bytes, length, seeds[number]))
            found[number] = bytes;
    }
}
