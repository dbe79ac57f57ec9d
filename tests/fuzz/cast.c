/* The broadcast's readers. A first byte of 0 makes the rest an index, and any other a series of
 * packets, each after two bytes of length. Everything is signed, and every symbol sealed, here:
 * otherwise no input would get past those checks. Every input is also read as the file of an
 * unfinished stripe. */
#include "base/memory.h"
#include "base/wire.h"
#include "mobile/cast/receive/symbol_file.h"
#include "tests/fuzz/target.h"

#include <assert.h>
#include <stdlib.h>

struct signer {
    struct channel channel;
    uint8_t secret[crypto_sign_SECRETKEYBYTES];
};

int LLVMFuzzerInitialize(int *count,
                         char ***arguments) /* NOLINT(readability-non-const-parameter) */
{
    (void)count;
    (void)arguments;
    return sodium_init() < 0;
}

static void check_catalogue(const struct catalogue *catalogue)
{
    uint64_t blocks = 0;

    for (uint32_t entry = 0; entry < catalogue->manifest.count; entry++) {
        char *path = manifest_path(&catalogue->manifest, entry);

        assert(manifest_find(&catalogue->manifest, path) == entry);
        if (catalogue->manifest.entries[entry].size)
            assert(catalogue_phase(catalogue, entry, 0) <= catalogue_period(catalogue, entry));
        free(path);
    }
    for (uint32_t stripe = 0; stripe < catalogue->stripe_count; stripe++)
        for (struct catalogue_block at = {0}; catalogue_next_block(catalogue, stripe, &at);
             blocks++)
            assert(at.length && at.offset + at.length <= catalogue->stripe_bytes);
    assert(blocks == catalogue->block_count);
}

static void read_index(const struct signer *signer, const uint8_t *data, size_t size)
{
    uint8_t signature[crypto_sign_BYTES];
    struct buffer index = {0};
    struct catalogue catalogue;

    crypto_sign_detached(signature, NULL, data, size, signer->secret);
    buffer_append(&index, data, size);
    buffer_append(&index, signature, sizeof(signature));
    if (catalogue_decode(&index, &signer->channel, &catalogue) == 0) {
        if (catalogue.block_count < 10000)
            check_catalogue(&catalogue);
        catalogue_clear(&catalogue);
    }
    buffer_clear(&index);
}

static void on_heard(void *context, uint64_t serial, uint64_t position)
{
    (void)context;
    (void)serial;
    (void)position;
}

static bool on_wants(void *context, const struct stripe *stripe)
{
    (void)context;
    assert(stripe->number < stripe->count);
    return stripe->number != 7;
}

static bool on_assembled(void *context, const struct stripe *stripe)
{
    uint8_t hash[HASH_BYTES];

    (void)context;
    hash_of(stripe->bytes, stripe->length, hash);
    return stripe->number % 2;
}

static bool on_set_aside(void *context, const struct held_stripe *held, bool urgent)
{
    (void)context;
    assert(held->count > 0);
    return urgent || held->stripe.number % 3 == 0;
}

static void read_symbol_file(const uint8_t *data, size_t size)
{
    struct catalogue catalogue = {.stripe_bytes = STRIPE_MAX_BYTES,
                                  .files = memory_zeroed(2, sizeof(struct catalogue_file)),
                                  .hashes.bytes = memory_zeroed(1, HASH_BYTES)};
    const uint8_t *found[STRIPE_MAX_SYMBOLS] = {0};

    manifest_init(&catalogue.manifest);
    manifest_add(&catalogue.manifest, &(struct manifest_entry){"f", .size = 8});
    catalogue_lay_out(&catalogue);
    symbol_file_decode(&catalogue, &(struct held_stripe){.shape = {8, 2, 4, 10}},
                       &(struct buffer){(char *)data, size, size}, found);
    for (size_t i = 0; i < STRIPE_MAX_SYMBOLS; i++)
        assert(!found[i] || (i < 10 && found[i] >= data && found[i] + 2 <= data + size));
    catalogue_clear(&catalogue);
}

static void read_packets(const struct signer *signer, struct wire wire)
{
    static const struct assembler_callbacks callbacks = {on_heard, on_wants, on_assembled,
                                                         on_set_aside, NULL};
    struct assembler *assembler =
        assembler_create(&signer->channel, 0, ASSEMBLER_LEAST_MEMORY, &callbacks, NULL);
    uint8_t sealed[PACKET_MAX_BYTES], hash[HASH_BYTES];
    struct packet seal = {0}, packet;

    while (wire_left(&wire) && !wire.broken) {
        size_t length = (size_t)wire_take(&wire, 2);
        const uint8_t *bytes = wire_take_bytes(&wire, length);
        bool sound = bytes && packet_parse(bytes, length, &packet) == 0;

        if (sound && packet.is_seal) {
            seal = packet;
        } else if (sound && seal.is_seal) {
            hash_of(packet.body, packet.body_length, hash);
            seal.sent += (uint64_t)packet.symbol - seal.symbol;
            seal.symbol = packet.symbol;
            seal.body = hash;
            seal.body_length = sizeof(hash);
        }
        if (sound && seal.is_seal)
            assembler_take(assembler, sealed, packet_put_seal(&seal, signer->secret, sealed));
        if (bytes)
            assembler_take(assembler, bytes, length);
        assert(assembler_counts(assembler)->held_bytes <= ASSEMBLER_LEAST_MEMORY);
    }
    assembler_offer_again(assembler);
    assembler_destroy(assembler);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct signer signer = {0};

    crypto_sign_seed_keypair(signer.channel.public_key, signer.secret,
                             (const uint8_t[KEY_BYTES]){0});
    read_symbol_file(data, size);
    if (size && data[0] == 0)
        read_index(&signer, data + 1, size - 1);
    else if (size)
        read_packets(&signer, wire_open(data + 1, size - 1));
    return 0;
}
