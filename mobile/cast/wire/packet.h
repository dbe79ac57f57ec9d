/* The packets of a broadcast, as docs/broadcast.md sets them out.
 *
 * Everything travels in stripes of symbols, of which any `data_symbols` give back the stripe. A
 * seal is a signed list of symbols' hashes, so that each symbol is known to be the sender's before
 * it is used. No I/O. */
#pragma once

#include "mobile/common/block_hashes.h"
#include "mobile/common/keys.h"

#include <sodium.h>
#include <stdbool.h>

enum {
    PACKET_VERSION = 1,
    PACKET_HEADER_BYTES = 27,
    PACKET_SEAL_BYTES = PACKET_HEADER_BYTES + 29 + crypto_sign_BYTES, /* before its hashes */
    PACKET_MAX_BYTES = 9000,
    STRIPE_MAX_SYMBOLS = 255,
    STRIPE_MAX_BYTES = 256 * 1024,
};

enum part { PART_INDEX, PART_HASHES, PART_DATA };

/* One sender's broadcast of one URL. */
struct channel {
    uint8_t public_key[KEY_BYTES];
    uint64_t id; /* the upper half stands for the key, the lower for the URL */
};

struct stripe_shape {
    uint32_t length;
    uint16_t symbol_bytes;
    uint8_t data_symbols, symbols;
};

struct packet {
    bool is_seal;
    enum part part;
    uint8_t symbol; /* its number; in a seal, that of the first that it covers */
    uint64_t channel, serial;
    uint32_t stripe;
    const uint8_t *body; /* the symbol, or the hashes; lent */
    size_t body_length;

    /* Only in a seal. */
    struct stripe_shape shape;
    uint32_t stripes;  /* in the part */
    uint64_t sent;     /* symbols sent before these */
    uint64_t position; /* in the programme, in microseconds */
};

void packet_name_channel(struct channel *channel, const char *url);

/* In a stripe, its data included. */
unsigned packet_most_symbols(unsigned data_symbols);

/* Checks everything but a seal's signature. Returns 0, -EPROTO for somebody else's protocol,
 * -EPROTONOSUPPORT for another version of this one, or -EBADMSG. */
int packet_parse(const uint8_t *bytes, size_t length, struct packet *packet);

/* For a seal that has been parsed. */
bool packet_is_signed(const uint8_t *bytes, size_t length, const struct channel *channel);

void packet_put_header(const struct packet *packet, uint8_t out[PACKET_HEADER_BYTES]);

/* Returns the length. */
size_t packet_put_seal(const struct packet *seal, const uint8_t secret[crypto_sign_SECRETKEYBYTES],
                       uint8_t *out);
