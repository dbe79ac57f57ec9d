/* Takes the place of base/clock.c in a test's program: time stands still until the test moves it.
 */
#pragma once

#include "base/clock.h"

#include <uv.h>

/* Moves every clock on, and brings the loop's timers forward by as much. They fire when the loop
 * next turns. */
void fake_clock_advance(uv_loop_t *loop, uint64_t milliseconds);
