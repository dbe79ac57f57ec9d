#include "base/clock.h"

#include <math.h>
#include <time.h>

double clock_seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

int64_t clock_wall_ms(void)
{
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

double clock_seconds_since(int64_t wall_ms)
{
    double seconds = ((double)clock_wall_ms() - (double)wall_ms) / 1000;

    return seconds < 0 ? 1e12 : seconds;
}

int64_t clock_wall_ms_before(double seconds)
{
    return (int64_t)fmax((double)clock_wall_ms() - seconds * 1000, 1);
}
