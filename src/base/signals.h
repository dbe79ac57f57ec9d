/* Signals pending for other processes. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Whether a thread blocked in a system call should get EINTR. FUSE reports every signal and never
 * restarts a call, but few programs expect to fail over Ctrl-Z, a child's exit or a resized
 * window. True for any other pending signal, and if the thread cannot be looked at. */
bool signals_call_for_return(uint64_t thread);
