/* Turns stripes into packets: repair symbols, and a seal before, amid and after the symbols that it
 * covers. No I/O. */
#pragma once

#include "base/buffer.h"
#include "mobile/cast/wire/fec.h"

/* How many slices a stripe is cut into, if it is. A prime, for interleaver.h. */
enum { TRANSMITTER_SLICES = 11 };

struct transmitter {
    /* The caller's to set. */
    uint8_t secret[crypto_sign_SECRETKEYBYTES];
    size_t packet_bytes; /* the most in a datagram */
    /* A packet is `head` followed by `body`. Both stay valid until the slice has been sent. */
    void (*send)(void *context, const uint8_t *head, size_t head_length, const uint8_t *body,
                 size_t body_length);
    void *context;

    uint64_t sent;
    struct encoder encoder;
    struct buffer seals[STRIPE_MAX_SYMBOLS];
    uint8_t headers[STRIPE_MAX_SYMBOLS][PACKET_HEADER_BYTES];
};

struct coding {
    double overhead; /* the ratio of repair symbols to data, up to 1 */
    bool varied;     /* each turn has other repair symbols, as far as the format has any */
    bool sliced;     /* there are TRANSMITTER_SLICES slices, and not one */
};

/* One turn of a stripe. Starts zeroed, and can be used again. */
struct coded_stripe {
    /* The caller's to set: the channel, serial, part, stripe, stripes and position. */
    struct packet pattern;

    struct coding coding;
    unsigned first_repair, repairs;
    uint8_t *symbols;
    struct buffer early_seals[TRANSMITTER_SLICES]; /* by slice; empty unless one has been sent */
};

/* The room for the stripe's bytes, which has STRIPE_MAX_BYTES. */
uint8_t *coded_stripe_bytes(struct coded_stripe *stripe);
void coded_stripe_clear(struct coded_stripe *stripe);

void transmitter_clear(struct transmitter *transmitter);

/* The most bytes in a stripe. */
size_t transmitter_capacity(const struct transmitter *transmitter, double overhead);

/* What a stripe comes to, with `framing` bytes around each datagram. */
uint64_t transmitter_cost(const struct transmitter *transmitter, size_t length,
                          const struct coding *coding, size_t framing);

/* Adds the repair symbols to `length` bytes. `turn` counts the times that they have been sent. */
void transmitter_encode(struct transmitter *transmitter, struct coded_stripe *stripe, size_t length,
                        const struct coding *coding, uint64_t turn);

void transmitter_send(struct transmitter *transmitter, struct coded_stripe *stripe, unsigned slice);
