/* Reed-Solomon repair with ISA-L's Cauchy matrix. A stripe's symbols lie one after another, the
 * data first. A build without ISA-L has fec_absent.c in place of fec.c. */
#pragma once

#include "mobile/cast/wire/packet.h"

/* Keeps the tables of the last symbols encoded. Starts zeroed. */
struct encoder {
    unsigned data_symbols, first, count;
    uint8_t *tables;
};

/* If not, no repair symbol can be made or used. */
bool fec_is_available(void);

/* Works out `count` repair symbols, from number `first` on, and puts them right after the data. */
void fec_encode(struct encoder *encoder, const struct stripe_shape *shape, unsigned first,
                unsigned count, uint8_t *symbols);
void fec_clear(struct encoder *encoder);

/* Rebuilds the missing data from at least `data_symbols` that are present. Returns how many
 * symbols that was. */
unsigned fec_decode(const struct stripe_shape *shape, const bool *present, uint8_t *symbols);
