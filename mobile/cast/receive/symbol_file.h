/* The symbols of an unfinished stripe as they are kept on disk; see docs/cache-format.md.
 *
 * Each symbol's checksum is seeded with the hashes of the blocks that it was made from. So one test
 * drops what is damaged and what is out of date, and when one of a stripe's files changes, the data
 * symbols of the others still count. No I/O. */
#pragma once

#include "mobile/cast/receive/assembler.h"
#include "mobile/cast/wire/catalogue.h"

/* Both need the catalogue's hashes, and a stripe of data that is as it lists it. */
void symbol_file_encode(const struct catalogue *catalogue, const struct held_stripe *held,
                        struct buffer *file);

/* Points `found`, which starts zeroed, at the symbols in `file` that fit the stripe. */
void symbol_file_decode(const struct catalogue *catalogue, const struct held_stripe *held,
                        const struct buffer *file, const uint8_t *found[STRIPE_MAX_SYMBOLS]);
