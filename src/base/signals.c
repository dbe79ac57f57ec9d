#include "base/signals.h"

#include "base/text.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#define BIT(signal) (UINT64_C(1) << ((signal)-1))

/* What glibc's pthread_cancel() sends. */
enum { CANCEL_SIGNAL = 32 };

/* These ask a program or a thread to end, even if it has a handler for them. */
static const uint64_t ENDING =
    BIT(SIGHUP) | BIT(SIGINT) | BIT(SIGQUIT) | BIT(SIGTERM) | BIT(CANCEL_SIGNAL);

/* Any signal but these kills a program that has no handler for it. */
static const uint64_t NEVER_FATAL = BIT(SIGCHLD) | BIT(SIGCONT) | BIT(SIGSTOP) | BIT(SIGTSTP) |
                                    BIT(SIGTTIN) | BIT(SIGTTOU) | BIT(SIGURG) | BIT(SIGWINCH);

/* These come by the way, and are never meant to break a wait. */
static const uint64_t INCIDENTAL = BIT(SIGPROF) | BIT(SIGVTALRM) | BIT(SIGIO);

bool signals_call_for_return(uint64_t thread, bool stalled)
{
    char line[256];
    uint64_t pending = 0, unheard = 0, caught = 0;

    snprintf(line, sizeof(line), "/proc/%" PRIu64 "/status", thread);
    FILE *status = fopen(line, "re");
    if (!status)
        return true;
    while (fgets(line, sizeof(line), status)) {
        if (text_starts_with(line, "SigPnd:") || text_starts_with(line, "ShdPnd:"))
            pending |= strtoull(line + 7, NULL, 16);
        else if (text_starts_with(line, "SigBlk:") || text_starts_with(line, "SigIgn:"))
            unheard |= strtoull(line + 7, NULL, 16);
        else if (text_starts_with(line, "SigCgt:"))
            caught = strtoull(line + 7, NULL, 16);
    }
    fclose(status);
    return pending & ~unheard &
           (ENDING | ~((stalled ? caught & INCIDENTAL : caught) | NEVER_FATAL));
}
