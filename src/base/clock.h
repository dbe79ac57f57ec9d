/* The clocks. Policies and stream/ call none of them: they are handed the time.
 *
 * clock.c holds the three readings and nothing else, so that a unit test can link its own in their
 * place and move time by hand. */
#pragma once

#include <math.h>
#include <stdint.h>

/* Seconds from an arbitrary start, never going back. */
double clock_seconds(void);

/* The same, but it runs on while the machine is suspended. */
double clock_boot_seconds(void);

/* Milliseconds since 1970, for times that must outlive the process. */
int64_t clock_wall_ms(void);

/* The age of such a time. One in the future is the clock's fault, and counts as ancient. */
static inline double clock_seconds_since(int64_t wall_ms)
{
    double seconds = ((double)clock_wall_ms() - (double)wall_ms) / 1000;

    return seconds < 0 ? 1e12 : seconds;
}

static inline int64_t clock_wall_ms_before(double seconds)
{
    return (int64_t)fmax((double)clock_wall_ms() - seconds * 1000, 1);
}
