/* PBC's priority function: a block matters more, the sooner a viewer will reach it. */
#pragma once

#include "stream/evaluator.h"

#define PBC_DEFAULT_PERIOD 300.0

struct pbc {
    double period; /* seconds ahead of a viewer at which the priority has fallen to 0 */
};

struct priority_function pbc_function(const struct pbc *pbc);
