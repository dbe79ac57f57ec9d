#include "mobile/cast/wire/fec.h"

#include "base/memory.h"

#include <assert.h>
#include <isa-l/erasure_code.h>

enum { TABLE_BYTES = 32 };

/* As gf_gen_cauchy1_matrix() has it. */
static uint8_t coefficient(unsigned repair_symbol, unsigned data_symbol)
{
    return gf_inv((uint8_t)(repair_symbol ^ data_symbol));
}

bool fec_is_available(void)
{
    return true;
}

void fec_encode(struct encoder *encoder, const struct stripe_shape *shape, unsigned first,
                unsigned count, uint8_t *symbols)
{
    size_t data = shape->data_symbols;
    uint8_t *rows[STRIPE_MAX_SYMBOLS];

    if (!count)
        return;
    if (encoder->data_symbols != data || encoder->first != first || encoder->count != count) {
        uint8_t *matrix = memory_zeroed(count, data);

        for (unsigned row = 0; row < count; row++)
            for (unsigned column = 0; column < data; column++)
                matrix[row * data + column] = coefficient(first + row, column);
        *encoder = (struct encoder){shape->data_symbols, first, count,
                                    memory_resize(encoder->tables, data * count, TABLE_BYTES)};
        ec_init_tables((int)data, (int)count, matrix, encoder->tables);
        free(matrix);
    }
    for (size_t i = 0; i < data + count; i++)
        rows[i] = symbols + i * shape->symbol_bytes;
    ec_encode_data(shape->symbol_bytes, (int)data, (int)count, encoder->tables, rows, rows + data);
}

void fec_clear(struct encoder *encoder)
{
    free(encoder->tables);
    *encoder = (struct encoder){0};
}

static void multiply(uint8_t *matrix, size_t inputs, size_t outputs, size_t length, uint8_t **in,
                     uint8_t **out)
{
    uint8_t *tables = memory_resize(NULL, inputs * outputs, TABLE_BYTES);

    ec_init_tables((int)inputs, (int)outputs, matrix, tables);
    ec_encode_data((int)length, (int)inputs, (int)outputs, tables, in, out);
    free(tables);
}

/* Inverting the whole matrix would cost the cube of the stripe's width. Taking the known data out
 * of the repair symbols first leaves a system only as wide as the loss. */
unsigned fec_decode(const struct stripe_shape *shape, const bool *present, uint8_t *symbols)
{
    size_t data = shape->data_symbols, length = shape->symbol_bytes, lost = 0, used = 0;
    unsigned missing[STRIPE_MAX_SYMBOLS], sources[STRIPE_MAX_SYMBOLS];
    uint8_t *in[STRIPE_MAX_SYMBOLS], *rests[STRIPE_MAX_SYMBOLS], *out[STRIPE_MAX_SYMBOLS];

    for (unsigned i = 0; i < shape->symbols && used < data; i++) {
        if (present[i]) {
            sources[used] = i;
            in[used++] = symbols + i * length;
        } else if (i < data) {
            missing[lost] = i;
            out[lost++] = symbols + i * length;
        }
    }
    assert(used == data);
    if (!lost)
        return 0;
    size_t known = data - lost;
    uint8_t *matrix = memory_zeroed(lost, data + 2 * lost + length);
    uint8_t *square = matrix + lost * data, *inverse = square + lost * lost;

    for (size_t row = 0; row < lost; row++) {
        for (size_t column = 0; column < known; column++)
            matrix[row * data + column] = coefficient(sources[known + row], sources[column]);
        matrix[row * data + known + row] = 1;
        for (size_t column = 0; column < lost; column++)
            square[row * lost + column] = coefficient(sources[known + row], missing[column]);
        rests[row] = inverse + lost * lost + row * length;
    }
    multiply(matrix, data, lost, length, in, rests);
    /* Every square part of a Cauchy matrix has an inverse. */
    gf_invert_matrix(square, inverse, (int)lost);
    multiply(inverse, lost, lost, length, rests, out);
    free(matrix);
    return (unsigned)lost;
}
