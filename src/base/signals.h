/* Signals pending for other processes. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Whether a thread blocked in a system call should get EINTR: it has a signal that will end its
 * process, or that asks it to end, as Ctrl-C does. Also true if the thread cannot be looked at.
 *
 * FUSE reports every signal and never restarts a call, and nothing shows whether a handler has
 * SA_RESTART. A file on a disk never gives EINTR, so few programs are ready for it after a timer's
 * tick, a child's exit or Ctrl-Z. Such signals are delivered once the call has completed. But an
 * alarm may be the program's time limit, so one does end a call that has `stalled`. */
bool signals_call_for_return(uint64_t thread, bool stalled);
