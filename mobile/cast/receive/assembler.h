/* Puts stripes together from whatever arrives on a socket.
 *
 * 1. A symbol is used only if a seal signed by the channel's key has its hash, so nothing that
 *    anyone else sends can spoil a stripe.
 * 2. Only the newest serial that has been seen signed is taken.
 * 3. A stripe that lacks symbols waits for its next turn. When memory runs out, the one that has
 *    been off the air longest is set aside with the owner, who restores it when it is back.
 * 4. Stripes that the owner refuses stay in up to half of the memory: the catalogue's before the
 *    data's, and the earliest, which will come round first.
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

/* What has been gathered of a stripe. */
struct held_stripe {
    struct stripe stripe;
    struct stripe_shape shape;
    unsigned count;
    bool present[STRIPE_MAX_SYMBOLS];
    uint8_t *symbols; /* each at the place of its number */
    bool restored;    /* it includes what was set aside before */
};

/* None may call the assembler. */
struct assembler_callbacks {
    /* The sender has said something new. `position` is in microseconds. */
    void (*heard)(void *context, uint64_t serial, uint64_t position);
    bool (*wants)(void *context, const struct stripe *stripe);

    /* Returning false keeps the stripe, memory allowing, for assembler_offer_again(). */
    bool (*assembled)(void *context, const struct stripe *stripe);

    /* These are for data, and may be NULL. The first returns whether the owner has kept a copy; if
     * it is `urgent`, the stripe is lost otherwise. The second asks for assembler_restore() if
     * there is a copy, and returns false to be asked again later. */
    bool (*set_aside)(void *context, const struct held_stripe *held, bool urgent);
    bool (*recall)(void *context, const struct stripe *stripe);
};

/* In packets, but for the last. */
struct assembler_counts {
    uint64_t packets;
    uint64_t foreign;                  /* of another protocol, key or URL */
    uint64_t other_url;                /* among those, with our key */
    uint64_t other_key;                /* among those, with another */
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

/* Repeats the calls of `assembled` and `recall` that returned false. */
void assembler_offer_again(struct assembler *assembler);
void assembler_set_all_aside(struct assembler *assembler);

/* The stripe of data with that number, or NULL. */
const struct held_stripe *assembler_find(const struct assembler *assembler, uint32_t number);

/* Adds to such a stripe the symbols that are not NULL. */
void assembler_restore(struct assembler *assembler, uint32_t number,
                       const uint8_t *const symbols[STRIPE_MAX_SYMBOLS]);

const struct assembler_counts *assembler_counts(const struct assembler *assembler);
