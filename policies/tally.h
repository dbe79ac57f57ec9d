/* A use count that ages: fixed point, saturating, divided by √2 at each step. */
#pragma once

#include <stdint.h>

typedef uint16_t tally;

enum { TALLY_ONE = 16 };

static inline tally tally_add(tally count, uint32_t uses)
{
    uint64_t sum = count + (uint64_t)uses * TALLY_ONE;

    return sum < UINT16_MAX ? (tally)sum : UINT16_MAX;
}

static inline tally tally_age(tally count, uint32_t steps)
{
    uint32_t halved = steps < 32 ? (uint32_t)count >> steps / 2 : 0;

    return (tally)(steps % 2 ? halved * 181 / 256 : halved);
}

/* The nearest whole number of uses. */
static inline uint32_t tally_uses(tally count)
{
    return ((uint32_t)count + TALLY_ONE / 2) / TALLY_ONE;
}
