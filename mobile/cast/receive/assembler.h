/* Puts stripes together from whatever arrives on a socket.
 *
 * 1. A symbol is used only if a seal signed by the channel's key has its hash, so nothing that
 *    anyone else sends can spoil a stripe.
 * 2. Only the newest serial that has been seen signed is taken.
 * 3. A stripe that lacks symbols waits for its next turn. When memory runs out the latest are
 *    given up, because the earliest will come round first.
 *
 * No I/O and no clock. One thread at a time. */
#pragma once

#include "mobile/cast/wire/packet.h"

#define ASSEMBLER_LEAST_MEMORY (1024 * 1024)

struct assembler;

struct stripe {
    uint64_t serial;
    enum part part;
    uint32_t number, count;
    const uint8_t *bytes; /* NULL until it is whole */
    size_t length;
};

/* None may call the assembler. */
struct assembler_callbacks {
    /* The sender has said something new. `position` is in microseconds. */
    void (*heard)(void *context, uint64_t serial, uint64_t position);
    bool (*wants)(void *context, const struct stripe *stripe);

    /* Returning false keeps the stripe, memory allowing, for assembler_offer_again(). */
    bool (*assembled)(void *context, const struct stripe *stripe);
};

/* In packets, but for the last. */
struct assembler_counts {
    uint64_t packets;
    uint64_t foreign;                  /* of another protocol, key or URL */
    uint64_t other_url;                /* among those, with our key */
    uint64_t other_version;            /* among those, of this protocol */
    uint64_t damaged;                  /* malformed, or failing a hash or a signature */
    uint64_t unsealed;                 /* no seal came for them */
    uint64_t outdated;                 /* of an older serial */
    uint64_t expected, lost, repaired; /* symbols */
    uint64_t held_bytes;
};

/* Serials below `serial` are refused. */
struct assembler *assembler_create(const struct channel *channel, uint64_t serial, uint64_t memory,
                                   const struct assembler_callbacks *callbacks, void *context);
void assembler_destroy(struct assembler *assembler);

void assembler_take(struct assembler *assembler, const uint8_t *bytes, size_t length);
void assembler_offer_again(struct assembler *assembler);
const struct assembler_counts *assembler_counts(const struct assembler *assembler);
