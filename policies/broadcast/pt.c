/* PT (Acharya, Franklin, Zdonik): access probability times the wait that a miss would cost now. */
#include "policies/broadcast/operations.h"

static void value(void *state, const struct broadcast_view *view, const uint32_t *items,
                  size_t count, double *values)
{
    double now = view->now;

    (void)state;
    for (size_t i = 0; i < count; i++)
        values[i] = view->model->items[items[i]].probability * (view->due[items[i]] - now);
}

const struct broadcast_operations pt_operations = {.value = value};
