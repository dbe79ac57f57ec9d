/* Reed-Solomon repair with ISA-L's Cauchy matrix. A stripe's symbols lie one after another, the
 * data first. */
#pragma once

#include "mobile/cast/wire/packet.h"

/* Keeps the tables of the last shape encoded. Starts zeroed. */
struct encoder {
    unsigned data_symbols, symbols;
    uint8_t *tables;
};

/* Works out the repair symbols. */
void fec_encode(struct encoder *encoder, const struct stripe_shape *shape, uint8_t *symbols);
void fec_clear(struct encoder *encoder);

/* Rebuilds the missing data from at least `data_symbols` that are present. Returns how many
 * symbols that was. */
unsigned fec_decode(const struct stripe_shape *shape, const bool *present, uint8_t *symbols);
