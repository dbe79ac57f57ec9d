/* A recorded link in Mahimahi's format: each line is a millisecond at which one packet can cross,
 * in rising order. The file may be gzipped. */
#pragma once

#include "base/error.h"

#include <stddef.h>
#include <stdint.h>

enum { RECORDING_PACKET_BYTES = 1500, RECORDING_MAX_LINES = 50000000, RECORDING_MAX_MS = 86400000 };

struct recording {
    uint32_t *moments;
    size_t count, capacity; /* the count is at least 1 */
};

int recording_load(struct recording *recording, const char *path, struct error *error);
void recording_clear(struct recording *recording);

static inline double recording_seconds(const struct recording *recording)
{
    return (recording->moments[recording->count - 1] + 1) / 1000.0;
}

/* In bytes a second. */
static inline double recording_mean_rate(const struct recording *recording)
{
    return (double)recording->count * RECORDING_PACKET_BYTES / recording_seconds(recording);
}
