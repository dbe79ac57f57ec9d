#include "base/block.h"
#include "base/memory.h"
#include "base/random.h"
#include "base/text.h"
#include "mobile/cast/receive/assembler.h"
#include "mobile/cast/receive/symbol_file.h"
#include "mobile/cast/send/carousel.h"
#include "mobile/cast/send/interleaver.h"
#include "mobile/cast/send/transmitter.h"
#include "tests/unit/runner.h"

#include <errno.h>
#include <string.h>

enum { MOST_STRIPES = 16 };

/* A transmitter wired to an assembler. */
struct air {
    struct channel channel;
    struct transmitter transmitter;
    struct coded_stripe coded;
    bool varied, sliced;
    struct assembler *assembler;
    struct random random;
    bool (*loses)(struct air *air, const struct packet *packet);
    unsigned cycle, stripes, whole;
    uint64_t bytes;
    bool got[MOST_STRIPES];
};

static void fill(uint8_t *bytes, size_t length, uint64_t seed)
{
    for (size_t i = 0; i < length; i++)
        bytes[i] = (uint8_t)random_mix(seed << 32 | i);
}

static void on_heard(void *context, uint64_t serial, uint64_t position)
{
    (void)context;
    (void)serial;
    (void)position;
}

static bool on_wants(void *context, const struct stripe *stripe)
{
    return !((struct air *)context)->got[stripe->number];
}

static bool on_assembled(void *context, const struct stripe *stripe)
{
    struct air *air = context;
    uint8_t *expected = memory_zeroed(stripe->length, 1);

    fill(expected, stripe->length, stripe->number);
    ck_assert(memcmp(expected, stripe->bytes, stripe->length) == 0);
    air->got[stripe->number] = true;
    air->whole++;
    free(expected);
    return true;
}

static void carry(void *context, const uint8_t *head, size_t head_length, const uint8_t *body,
                  size_t body_length)
{
    struct air *air = context;
    uint8_t bytes[PACKET_MAX_BYTES];
    struct packet packet;

    memcpy(bytes, head, head_length);
    if (body)
        memcpy(bytes + head_length, body, body_length);
    air->bytes += head_length + body_length;
    if (head_length + body_length > air->transmitter.packet_bytes ||
        packet_parse(bytes, head_length + body_length, &packet) < 0)
        ck_abort_msg("a bad packet");
    if (!air->loses || !air->loses(air, &packet))
        assembler_take(air->assembler, bytes, head_length + body_length);
}

static struct air *air_create(size_t packet_bytes, uint64_t memory)
{
    static const struct assembler_callbacks callbacks = {on_heard, on_wants,
                                                         .assembled = on_assembled};
    struct air *air = memory_new(struct air);

    ck_assert(sodium_init() >= 0);
    crypto_sign_seed_keypair(air->channel.public_key, air->transmitter.secret,
                             (const uint8_t[KEY_BYTES]){1});
    air->transmitter.packet_bytes = packet_bytes;
    air->transmitter.send = carry;
    air->transmitter.context = air;
    air->assembler = assembler_create(&air->channel, 0, memory, &callbacks, air);
    return air;
}

static void air_destroy(struct air *air)
{
    assembler_destroy(air->assembler);
    transmitter_clear(&air->transmitter);
    coded_stripe_clear(&air->coded);
    free(air);
}

static void send_cycle(struct air *air, uint32_t stripes, size_t length, double overhead)
{
    for (uint32_t i = 0; i < stripes; i++) {
        fill(coded_stripe_bytes(&air->coded), length, i);
        air->coded.pattern =
            (struct packet){.part = PART_DATA, .serial = 1, .stripe = i, .stripes = stripes};
        transmitter_encode(&air->transmitter, &air->coded, length,
                           &(struct coding){overhead, air->varied, air->sliced}, air->cycle);
        for (unsigned slice = 0; slice < (air->sliced ? TRANSMITTER_SLICES : 1); slice++)
            transmitter_send(&air->transmitter, &air->coded, slice);
    }
    air->cycle++;
}

START_TEST(any_enough_symbols_give_back_the_stripe)
{
    struct random random = {1};
    struct encoder encoder = {0};

    for (int round = 0; round < 200; round++) {
        struct stripe_shape shape = {.symbol_bytes = (uint16_t)(1 + random_below(&random, 100)),
                                     .data_symbols = (uint8_t)(1 + random_below(&random, 200))};
        size_t data = (size_t)shape.data_symbols * shape.symbol_bytes;
        uint8_t *symbols = memory_zeroed(STRIPE_MAX_SYMBOLS, shape.symbol_bytes),
                *expected = memory_zeroed(data, 1);
        bool present[STRIPE_MAX_SYMBOLS];

        shape.symbols =
            (uint8_t)(shape.data_symbols + random_below(&random, fec_is_available() ? 56 : 1));
        fill(symbols, data, (uint64_t)round);
        memcpy(expected, symbols, data);
        fec_encode(&encoder, &shape, shape.data_symbols,
                   (unsigned)shape.symbols - shape.data_symbols, symbols);
        memset(present, true, sizeof(present));
        for (unsigned left = shape.symbols; left > shape.data_symbols;) {
            size_t victim = (size_t)random_below(&random, shape.symbols);

            left -= present[victim];
            present[victim] = false;
            memset(symbols + victim * shape.symbol_bytes, 0xee, shape.symbol_bytes);
        }
        fec_decode(&shape, present, symbols);
        ck_assert(memcmp(symbols, expected, data) == 0);
        free(expected);
        free(symbols);
    }
    fec_clear(&encoder);
}
END_TEST

START_TEST(every_length_mtu_and_overhead_arrives_at_the_cost_foretold)
{
    struct random random = {2};

    for (int round = 0; round < 120; round++) {
        struct air *air =
            air_create(round % 3 ? 592 + (size_t)random_below(&random, 1000) : 8972, 4 * MIB);
        double overhead = round % 4 && fec_is_available() ? random_unit(&random)
                                                          : round % 8 / 4.0 * fec_is_available();
        size_t capacity = transmitter_capacity(&air->transmitter, overhead);
        size_t length =
            round % 5 ? 1 + (size_t)random_below(&random, round % 2 ? capacity : 3000) : capacity;

        ck_assert_uint_ge(capacity, BLOCK_BYTES);
        air->varied = random_below(&random, 2);
        air->sliced = random_below(&random, 2);
        air->cycle = (unsigned)random_below(&random, 9);
        send_cycle(air, 1, length, overhead);
        ck_assert_uint_eq(assembler_counts(air->assembler)->lost, 0);
        ck_assert_uint_eq(air->whole, 1);
        ck_assert_uint_eq(
            air->bytes, transmitter_cost(&air->transmitter, length,
                                         &(struct coding){overhead, air->varied, air->sliced}, 0));
        air_destroy(air);
    }
}
END_TEST

static bool loses_all_but_last_seals(struct air *air, const struct packet *packet)
{
    return packet->is_seal && ++air->stripes % 3 != 0;
}

START_TEST(symbols_wait_for_the_last_copy_of_their_seal)
{
    struct air *air = air_create(1472, 4 * MIB);

    air->loses = loses_all_but_last_seals;
    send_cycle(air, 3, STRIPE_MAX_BYTES, 0);
    ck_assert_uint_eq(air->whole, 3);
    ck_assert_uint_eq(assembler_counts(air->assembler)->unsealed, 0);
    air_destroy(air);
}
END_TEST

static bool loses_alternate_halves(struct air *air, const struct packet *packet)
{
    return !packet->is_seal && (packet->symbol + air->cycle) % 2;
}

START_TEST(with_too_little_memory_every_two_cycles_still_complete_some_stripes)
{
    struct air *air = air_create(1472, ASSEMBLER_LEAST_MEMORY);

    air->loses = loses_alternate_halves;
    for (unsigned before = 0; air->whole < 10; before = air->whole) {
        send_cycle(air, 10, STRIPE_MAX_BYTES, 0);
        ck_assert_uint_le(assembler_counts(air->assembler)->held_bytes, ASSEMBLER_LEAST_MEMORY);
        send_cycle(air, 10, STRIPE_MAX_BYTES, 0);
        ck_assert_uint_gt(air->whole, before);
    }
    ck_assert_uint_gt(air->cycle, 2);
    air_destroy(air);
}
END_TEST

static bool loses_a_third_of_the_data(struct air *air, const struct packet *packet)
{
    (void)air;
    return !packet->is_seal && packet->symbol < 60;
}

START_TEST(each_turn_brings_other_repair_symbols)
{
    struct air *air = air_create(1472, 4 * MIB);

    air->loses = loses_a_third_of_the_data;
    air->varied = air->sliced = true;
    for (int turn = 0; turn < 3 && fec_is_available(); turn++) {
        send_cycle(air, 2, STRIPE_MAX_BYTES, 0.15);
        ck_assert_uint_eq(air->whole, turn == 2 ? 2 : 0);
    }
    air_destroy(air);
}
END_TEST

static struct catalogue random_catalogue(struct random *random)
{
    enum { FILES = 40 };
    struct catalogue catalogue = {.serial = 5,
                                  .url = text_copy("http://h/"),
                                  .cycle_microseconds = 8000000,
                                  .rate = 1,
                                  .stripe_bytes = 200000,
                                  .files = memory_zeroed(FILES + 1, sizeof(struct catalogue_file))};

    manifest_init(&catalogue.manifest);
    for (int i = 0; i < FILES; i++) {
        char name[] = {(char)('A' + i), '\0'};

        catalogue.files[i + 1].disk = (uint8_t)random_below(random, CATALOGUE_DISKS);
        ck_assert_int_eq(manifest_add(&catalogue.manifest,
                                      &(struct manifest_entry){
                                          name, .size = random_below(random, i % 2 ? 3 : 900000)}),
                         0);
    }
    ck_assert_int_eq(catalogue_lay_out(&catalogue), 0);
    return catalogue;
}

START_TEST(a_cycle_sends_every_block_at_its_disks_speed_and_when_the_catalogue_says)
{
    for (uint64_t seed = 0; seed < 8; seed++) {
        struct random random = {seed};
        struct catalogue catalogue = random_catalogue(&random);
        unsigned *sent = memory_zeroed(catalogue.block_count, sizeof(*sent));
        struct carousel_cursor cursor = {0};
        uint32_t stripe = 0;
        double position = 0, last = 0;

        while (carousel_next(&catalogue, &cursor, &stripe, &position)) {
            ck_assert(position >= last);
            last = position;
            for (struct catalogue_block at = {0}; catalogue_next_block(&catalogue, stripe, &at);) {
                unsigned turn = sent[catalogue.files[at.entry].first_hash + at.block]++;

                ck_assert_double_eq_tol(8 * position,
                                        turn * catalogue_period(&catalogue, at.entry) +
                                            catalogue_phase(&catalogue, at.entry, at.block),
                                        1e-9);
            }
        }
        for (uint32_t entry = 0; entry < catalogue.manifest.count; entry++)
            for (uint64_t block = 0; block < block_count(catalogue.manifest.entries[entry].size);
                 block++)
                ck_assert_uint_eq(sent[catalogue.files[entry].first_hash + block],
                                  1U << catalogue.files[entry].disk);
        free(sent);
        catalogue_clear(&catalogue);
    }
}
END_TEST

START_TEST(interleaving_sends_each_slice_once_a_turn_and_evenly_apart)
{
    struct random random = {3};
    struct catalogue catalogue = random_catalogue(&random);

    for (unsigned depth = 1; depth <= INTERLEAVER_MOST_DEPTH; depth++) {
        unsigned(*sent)[TRANSMITTER_SLICES] = memory_zeroed(catalogue.stripe_count, sizeof(*sent));
        struct interleaver interleaver;
        struct interleaver_step step, next;
        bool even = true;

        interleaver_init(&interleaver, &catalogue, depth, 0.15);
        for (uint64_t number = 0; interleaver_step(&interleaver, number, &step); number++) {
            sent[step.stripe][step.slice]++;
            if (step.slice + 1 < interleaver.slices &&
                interleaver_step(&interleaver, number + interleaver.depth, &next))
                even &= next.stripe == step.stripe && next.slice == step.slice + 1;
        }
        for (uint32_t stripe = 0; stripe < catalogue.stripe_count; stripe++)
            for (unsigned slice = 0; slice < interleaver.slices; slice++)
                even &= sent[stripe][slice] ==
                        1U << catalogue.files[catalogue.stripes[stripe].entry].disk;
        ck_assert_msg(even, "at depth %u", depth);
        interleaver_clear(&interleaver);
        free(sent);
    }
    catalogue_clear(&catalogue);
}
END_TEST

static unsigned count_symbols(const struct catalogue *catalogue, const struct held_stripe *held,
                              const struct buffer *file)
{
    const uint8_t *found[STRIPE_MAX_SYMBOLS] = {0};
    size_t length = held->shape.symbol_bytes;
    unsigned count = 0;

    symbol_file_decode(catalogue, held, file, found);
    for (size_t i = 0; i < STRIPE_MAX_SYMBOLS; i++) {
        ck_assert(!found[i] || memcmp(found[i], held->symbols + i * length, length) == 0);
        count += found[i] != NULL;
    }
    return count;
}

START_TEST(a_saved_symbol_counts_until_it_is_damaged_or_one_of_its_blocks_changes)
{
    struct catalogue catalogue = {.stripe_bytes = STRIPE_MAX_BYTES,
                                  .files = memory_zeroed(2, sizeof(struct catalogue_file)),
                                  .hashes.bytes = memory_zeroed(2, HASH_BYTES)};
    struct held_stripe held = {.shape = {2 * BLOCK_BYTES, BLOCK_BYTES / 8, 16, 20},
                               .count = 4,
                               .present = {[0] = true, [7] = true, [8] = true, [17] = true},
                               .symbols = memory_zeroed(3, BLOCK_BYTES)};
    struct buffer file;

    manifest_init(&catalogue.manifest);
    manifest_add(&catalogue.manifest, &(struct manifest_entry){"f", .size = 2 * BLOCK_BYTES});
    catalogue_lay_out(&catalogue);
    fill(held.symbols, 3 * BLOCK_BYTES, 1);
    symbol_file_encode(&catalogue, &held, &file);
    ck_assert_uint_eq(count_symbols(&catalogue, &held, &file), 4);
    catalogue.hashes.bytes[HASH_BYTES] ^= 1;
    ck_assert_uint_eq(count_symbols(&catalogue, &held, &file), 2);
    catalogue.hashes.bytes[HASH_BYTES] ^= 1;
    file.bytes[100] ^= 1;
    ck_assert_uint_eq(count_symbols(&catalogue, &held, &file), 3);
    file.length--;
    ck_assert_uint_eq(count_symbols(&catalogue, &held, &file), 2);
    buffer_clear(&file);
    free(held.symbols);
    catalogue_clear(&catalogue);
}
END_TEST

START_TEST(an_index_with_any_byte_changed_is_refused_and_so_are_other_hashes)
{
    struct air *air = air_create(1472, 4 * MIB);
    struct catalogue sent = random_catalogue(&air->random), received;
    struct buffer index = {0}, hashes = {memory_zeroed(sent.block_count, HASH_BYTES),
                                         sent.block_count * HASH_BYTES, 0};

    for (uint32_t entry = 0; entry < sent.manifest.count; entry++)
        hash_of(hashes.bytes, block_count(sent.manifest.entries[entry].size) * HASH_BYTES,
                sent.manifest.entries[entry].digest);
    catalogue_encode(&sent, air->transmitter.secret, &index);
    for (size_t i = 0; i < index.length; i += 13) {
        index.bytes[i] ^= 1;
        ck_assert_int_eq(catalogue_decode(&index, &air->channel, &received), -EKEYREJECTED);
        index.bytes[i] ^= 1;
    }
    ck_assert_int_eq(catalogue_decode(&index, &air->channel, &received), 0);
    ck_assert_uint_eq(received.stripe_count, sent.stripe_count);
    hashes.bytes[hashes.length - 1] ^= 1;
    ck_assert(!catalogue_take_hashes(&received, &hashes));
    hashes.bytes[hashes.length - 1] ^= 1;
    ck_assert(catalogue_take_hashes(&received, &hashes));
    catalogue_clear(&received);
    catalogue_clear(&sent);
    buffer_clear(&index);
    air_destroy(air);
}
END_TEST

START_TEST(a_manifest_takes_only_names_in_order_and_within_its_limits)
{
    static const char *const refused[] = {"", ".", "..", "x/y", "m", "a"};
    struct manifest manifest;

    manifest_init(&manifest);
    ck_assert_int_eq(manifest_add(&manifest, &(struct manifest_entry){"m", .folder = true}), 0);
    for (size_t i = 0; i < COUNT_OF(refused); i++)
        ck_assert_int_eq(
            manifest_add(&manifest, &(struct manifest_entry){.name = (char *)refused[i]}), -EINVAL);
    for (uint32_t depth = 1; depth < MANIFEST_MAX_DEPTH; depth++)
        ck_assert_int_eq(
            manifest_add(&manifest, &(struct manifest_entry){"d", depth, .folder = true}), 0);
    ck_assert_int_eq(
        manifest_add(&manifest, &(struct manifest_entry){"d", .parent = MANIFEST_MAX_DEPTH}),
        -E2BIG);
    ck_assert_uint_eq(manifest_find(&manifest, "m/d/d"), 3);
    ck_assert_uint_eq(manifest_find(&manifest, "m/../m"), MANIFEST_NONE);
    manifest_clear(&manifest);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        any_enough_symbols_give_back_the_stripe,
        every_length_mtu_and_overhead_arrives_at_the_cost_foretold,
        symbols_wait_for_the_last_copy_of_their_seal,
        with_too_little_memory_every_two_cycles_still_complete_some_stripes,
        a_cycle_sends_every_block_at_its_disks_speed_and_when_the_catalogue_says,
        each_turn_brings_other_repair_symbols,
        interleaving_sends_each_slice_once_a_turn_and_evenly_apart,
        a_saved_symbol_counts_until_it_is_damaged_or_one_of_its_blocks_changes,
        an_index_with_any_byte_changed_is_refused_and_so_are_other_hashes,
        a_manifest_takes_only_names_in_order_and_within_its_limits,
        NULL,
    };

    return runner_suite("cast", tests);
}
