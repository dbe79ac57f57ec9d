/* What a broadcast carries and when: the tree, each block's hash, and the schedule.
 *
 * It travels in two parts, so that a large programme can be listed before all its hashes have
 * come: the signed index, and the hashes, which the index vouches for. Files lie on disks, and disk
 * n turns 2^n times a cycle. A disk's blocks are packed whole into stripes. No I/O. */
#pragma once

#include "base/buffer.h"
#include "base/numbers.h"
#include "mobile/cast/wire/packet.h"
#include "mobile/common/manifest.h"
#include "origin/version.h"

enum { CATALOGUE_DISKS = 5 };

/* Of either part, which limits a programme to 1 TiB. */
#define CATALOGUE_MAX_BYTES (256 * MIB)

struct catalogue_file {
    uint8_t disk;
    bool changed; /* the sender's: it is not as the last catalogue had it */

    /* From catalogue_lay_out(). */
    uint32_t next; /* on its disk, or MANIFEST_NONE */
    uint32_t first_hash;
    uint64_t offset; /* on its disk */
};

struct catalogue_stripe {
    uint32_t entry, block; /* where it starts */
    uint32_t length;
    uint64_t offset; /* on its disk */
};

struct catalogue_disk {
    uint32_t first_stripe, stripe_count;
    uint64_t bytes;
};

struct catalogue {
    uint64_t serial;
    char *url;
    uint64_t cycle_microseconds;
    uint64_t rate;         /* bytes a second */
    uint32_t stripe_bytes; /* the most in one */
    struct manifest manifest;
    struct catalogue_file *files; /* by entry */
    struct buffer hashes;         /* empty until they have come */

    /* From catalogue_lay_out(). */
    struct catalogue_disk disks[CATALOGUE_DISKS];
    struct catalogue_stripe *stripes;
    uint32_t stripe_count;
    uint64_t block_count;
};

/* A block of a stripe. */
struct catalogue_block {
    uint32_t entry, block;
    size_t offset, length; /* in the stripe */
};

void catalogue_clear(struct catalogue *catalogue);

/* Once, when the files have their disks. Returns 0, or -EFBIG. */
int catalogue_lay_out(struct catalogue *catalogue);

void catalogue_encode(const struct catalogue *catalogue,
                      const uint8_t secret[crypto_sign_SECRETKEYBYTES], struct buffer *index);

/* Returns 0, with the catalogue laid out; -EKEYREJECTED; or -EBADMSG. */
int catalogue_decode(const struct buffer *index, const struct channel *channel,
                     struct catalogue *catalogue);

/* Takes over `hashes` if they are the ones that the index vouches for. */
bool catalogue_take_hashes(struct catalogue *catalogue, struct buffer *hashes);
bool catalogue_has_hashes(const struct catalogue *catalogue);

/* Both need the hashes. */
const uint8_t *catalogue_block_hash(const struct catalogue *catalogue, uint32_t entry,
                                    uint64_t block);
bool catalogue_block_is_right(const struct catalogue *catalogue, uint32_t entry, uint64_t block,
                              const void *bytes);

struct version catalogue_version(const struct catalogue *catalogue, uint32_t entry);

/* Steps a zeroed `block` through a stripe. False at its end. */
bool catalogue_next_block(const struct catalogue *catalogue, uint32_t stripe,
                          struct catalogue_block *block);

/* In seconds: how often a file that is not empty is sent, and how far into that period the stripe
 * with one of its blocks begins. */
double catalogue_period(const struct catalogue *catalogue, uint32_t entry);
double catalogue_phase(const struct catalogue *catalogue, uint32_t entry, uint64_t block);

/* The seconds between two sendings of the index or the hashes, where one takes `sending`. */
double catalogue_interval(enum part part, double sending);
