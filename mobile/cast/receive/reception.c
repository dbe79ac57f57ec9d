#include "mobile/cast/receive/reception.h"

#include "base/numbers.h"

#include <math.h>

/* A stray packet or two is no sender. */
enum { LEAST_PACKETS = 10 };

void reception_note(struct reception *reception, const struct assembler_counts *counts, double now)
{
    if (now < reception->noted_at + 1)
        return;
    reception->noted_at = now;
    reception->past[reception->oldest] = *counts;
    reception->oldest = (reception->oldest + 1) % RECEPTION_SECONDS;
}

double reception_loss(const struct reception *reception, const struct assembler_counts *counts)
{
    const struct assembler_counts *then = &reception->past[reception->oldest];

    if (counts->expected == then->expected)
        return NAN;
    return fmin(
        (double)excess(counts->lost, then->lost) / (double)(counts->expected - then->expected), 1);
}

const struct reception_cause *reception_ignores(const struct reception *reception,
                                                const struct assembler_counts *counts,
                                                size_t number)
{
    static const struct reception_cause causes[RECEPTION_CAUSES] = {
        {"other_url", "is of another URL (mount the one given to --as)"},
        {"other_key", "has another key, and is not from the holder of receive_key"},
        {"other_version", "is in another version of the format (upgrade larderfs)"},
        {"outdated", "is older than one that this cache has had (has another sender used its key, "
                     "or is its clock wrong? restart it)"},
    };
    const struct assembler_counts *then = &reception->past[reception->oldest];
    const uint64_t packets[RECEPTION_CAUSES] = {
        counts->other_url - then->other_url,
        counts->other_key - then->other_key,
        counts->other_version - then->other_version,
        counts->outdated - then->outdated,
    };

    return packets[number] >= LEAST_PACKETS ? &causes[number] : NULL;
}
