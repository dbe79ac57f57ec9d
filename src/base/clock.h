/* The two clocks. Policies and stream/ call neither: they are handed the time. */
#pragma once

#include <stdint.h>

/* Seconds from an arbitrary start, never going back. */
double clock_seconds(void);

/* Milliseconds since 1970, for times that must outlive the process. */
int64_t clock_wall_ms(void);

/* Between such a time and its age. One in the future is the clock's fault, and counts as ancient.
 */
double clock_seconds_since(int64_t wall_ms);
int64_t clock_wall_ms_before(double seconds);
