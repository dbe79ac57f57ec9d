#include "base/signals.h"

#include "base/numbers.h"
#include "base/text.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

bool signals_call_for_return(uint64_t thread)
{
    static const int incidental[] = {SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP,  SIGTTIN,  SIGTTOU,
                                     SIGURG,  SIGPROF, SIGIO,   SIGWINCH, SIGVTALRM};
    char line[256];
    uint64_t pending = 0, ignored = 0;

    snprintf(line, sizeof(line), "/proc/%" PRIu64 "/status", thread);
    FILE *status = fopen(line, "re");
    if (!status)
        return true;
    while (fgets(line, sizeof(line), status)) {
        if (text_starts_with(line, "SigPnd:") || text_starts_with(line, "ShdPnd:"))
            pending |= strtoull(line + 7, NULL, 16);
        else if (text_starts_with(line, "SigBlk:"))
            ignored = strtoull(line + 7, NULL, 16);
    }
    fclose(status);
    for (size_t i = 0; i < COUNT_OF(incidental); i++)
        ignored |= UINT64_C(1) << (incidental[i] - 1);
    return pending & ~ignored;
}
