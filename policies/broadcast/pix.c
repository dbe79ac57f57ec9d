/* PIX (Acharya, Alonso, Franklin, Zdonik): access probability over broadcast frequency. */
#include "policies/broadcast/operations.h"

static void value(void *state, const struct broadcast_view *view, const uint32_t *items,
                  size_t count, double *values)
{
    (void)state;
    for (size_t i = 0; i < count; i++) {
        const struct broadcast_item *item = &view->model->items[items[i]];

        values[i] = item->probability * item->period;
    }
}

const struct broadcast_operations pix_operations = {.value = value};
