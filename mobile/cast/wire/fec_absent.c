/* fec.h for a build without ISA-L, in which a stripe is its data symbols and nothing more. */
#include "mobile/cast/wire/fec.h"

#include <assert.h>

bool fec_is_available(void)
{
    return false;
}

/* NOLINTBEGIN(readability-non-const-parameter) */
void fec_encode(struct encoder *encoder, const struct stripe_shape *shape, unsigned first,
                unsigned count, uint8_t *symbols)
{
    (void)encoder;
    (void)shape;
    (void)first;
    (void)symbols;
    assert(count == 0);
}

unsigned fec_decode(const struct stripe_shape *shape, const bool *present, uint8_t *symbols)
{
    (void)symbols;
    for (unsigned i = 0; i < shape->data_symbols; i++)
        assert(present[i]);
    return 0;
}
/* NOLINTEND(readability-non-const-parameter) */

void fec_clear(struct encoder *encoder)
{
    (void)encoder;
}
