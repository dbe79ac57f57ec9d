/* The cap on bandwidth, as a token bucket that may run into debt. Times are clock_seconds(). */
#pragma once

#include <math.h>
#include <stdbool.h>
#include <stddef.h>

/* What may be saved up: a little more than the time between two looks at held transfers. */
#define THROTTLE_BURST_SECONDS 0.1

struct throttle {
    double rate; /* bytes a second; 0 for no cap */
    double credit, at;
};

static inline bool throttle_is_open(struct throttle *throttle, double now)
{
    throttle->credit = fmin(throttle->credit + (now - throttle->at) * throttle->rate,
                            throttle->rate * THROTTLE_BURST_SECONDS);
    throttle->at = now;
    return throttle->rate == 0 || throttle->credit > 0;
}

static inline void throttle_spend(struct throttle *throttle, size_t bytes)
{
    throttle->credit -= throttle->rate > 0 ? (double)bytes : 0;
}
