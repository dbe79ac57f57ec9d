/* How reception has been in the last few seconds, from the assembler's running counts. No I/O and
 * no clock. */
#pragma once

#include "mobile/cast/receive/assembler.h"

enum { RECEPTION_SECONDS = 5, RECEPTION_CAUSES = 4 };

/* Starts zeroed. */
struct reception {
    struct assembler_counts past[RECEPTION_SECONDS]; /* a second apart */
    size_t oldest;
    double noted_at;
};

/* Why a sender that is heard is ignored. */
struct reception_cause {
    const char *name, *text;
};

/* To be called several times a second. */
void reception_note(struct reception *reception, const struct assembler_counts *counts, double now);

/* The share of symbols lost, or NAN if the sender has not been heard. */
double reception_loss(const struct reception *reception, const struct assembler_counts *counts);

/* NULL unless a sender is being ignored for the cause of that number. */
const struct reception_cause *reception_ignores(const struct reception *reception,
                                                const struct assembler_counts *counts,
                                                size_t number);
