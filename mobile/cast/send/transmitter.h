/* Turns stripes into packets: repair symbols, and a seal before, amid and after the symbols that it
 * covers. No I/O. */
#pragma once

#include "mobile/cast/wire/fec.h"

struct transmitter {
    /* The caller's to set. */
    uint8_t secret[crypto_sign_SECRETKEYBYTES];
    size_t packet_bytes; /* the most in a datagram */
    /* A packet is `head` followed by `body`. Both stay valid until the stripe has been sent. */
    void (*send)(void *context, const uint8_t *head, size_t head_length, const uint8_t *body,
                 size_t body_length);
    void *context;

    uint64_t sent;
    struct encoder encoder;
    uint8_t *symbols, *seals;
    uint8_t headers[STRIPE_MAX_SYMBOLS][PACKET_HEADER_BYTES];
};

/* The room for the next stripe's bytes, which has STRIPE_MAX_BYTES. */
uint8_t *transmitter_buffer(struct transmitter *transmitter);
/* Between two stripes. */
void transmitter_resize(struct transmitter *transmitter, size_t packet_bytes);

void transmitter_clear(struct transmitter *transmitter);

/* `overhead` is the ratio of repair symbols to data, up to 1. */
size_t transmitter_capacity(const struct transmitter *transmitter, double overhead);

/* What a stripe comes to, with `framing` bytes around each datagram. */
uint64_t transmitter_cost(const struct transmitter *transmitter, size_t length, double overhead,
                          size_t framing);

/* Sends what is in the buffer. Of `pattern` it takes the channel, serial, part, stripe, stripes and
 * position. */
void transmitter_send(struct transmitter *transmitter, const struct packet *pattern, size_t length,
                      double overhead);
