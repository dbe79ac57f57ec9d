#include "base/random.h"

#include <assert.h>

uint64_t random_next(struct random *random)
{
    random->state += UINT64_C(0x9e3779b97f4a7c15);
    return random_mix(random->state);
}

uint64_t random_below(struct random *random, uint64_t bound)
{
    assert(bound > 0);
    /* Drawing again below this keeps every remainder equally likely. */
    uint64_t uneven = -bound % bound;
    uint64_t value = random_next(random);

    while (value < uneven)
        value = random_next(random);
    return value % bound;
}

double random_unit(struct random *random)
{
    return (double)(random_next(random) >> 11) * 0x1p-53;
}
