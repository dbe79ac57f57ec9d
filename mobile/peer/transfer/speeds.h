/* How fast each host delivers, and how much longer this host will wait for slow ones.
 *
 * The origin's bytes are worth saving, so peers get an allowance of time. It runs down while stored
 * blocks are awaited, and each block that comes earns back what the origin would have been given
 * for it. Once it is spent, hosts that are slower than that are passed over. It recovers slowly by
 * itself, so they are measured again.
 *
 * No I/O; times are clock_seconds(). */
#pragma once

#include "mobile/peer/protocol/ledger.h"
#include "stream/bandwidth.h"

#define SPEEDS_ALLOWANCE_SECONDS 1.5

struct speeds {
    struct ledger hosts;
    uint64_t awaited; /* bytes, from all hosts */
    double allowance, allowance_at;
};

void speeds_init(struct speeds *speeds, double now);
void speeds_clear(struct speeds *speeds);

/* Zeroed if nothing is known. */
const struct bandwidth *speeds_link(const struct speeds *speeds, uint64_t host);

/* All the stored bytes that have come from the host. */
uint64_t speeds_received(const struct speeds *speeds, uint64_t host);

/* The time that `bytes` should take; with `queued`, after those asked for already. */
double speeds_seconds(const struct speeds *speeds, uint64_t host, uint64_t bytes, bool queued,
                      double now);
void speeds_note_reply(struct speeds *speeds, uint64_t host, double asked_at, double now);

/* Stored bytes have been asked for. Each must be settled, when it has come or will not. */
void speeds_expect(struct speeds *speeds, uint64_t host, uint64_t bytes, double now);
void speeds_settle(struct speeds *speeds, uint64_t host, uint64_t bytes, double now);

/* Expected bytes have come, which `earn` so many seconds. This settles them. */
void speeds_note_bytes(struct speeds *speeds, uint64_t host, uint64_t bytes, double earn,
                       double now);

/* A transfer has been given up, for it showed the host to be no faster than `rate`. */
void speeds_note_slow(struct speeds *speeds, uint64_t host, double rate, double now);

bool speeds_allowance_is_spent(const struct speeds *speeds, double now);
