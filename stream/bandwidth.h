/* What is known of a link, and from that, how much to ask for at once.
 *
 * Enough is kept on its way to keep the link busy, and no more, because whatever is in flight is
 * in front of the next blocked read. No I/O; times are clock_seconds(). */
#pragma once

#include <stdint.h>

struct bandwidth {
    double rate;        /* bytes a second while busy; 0 until measured */
    double round_trip;  /* seconds; 0 until measured */
    uint64_t in_flight; /* bytes asked for and not yet here */
    double busy_since, busy_seconds;
    uint64_t bytes; /* received during `busy_seconds` */
};

void bandwidth_expect(struct bandwidth *bandwidth, uint64_t bytes, double now);

/* Bytes expected have come, or will not. */
void bandwidth_settle(struct bandwidth *bandwidth, uint64_t bytes, double now);

void bandwidth_note_bytes(struct bandwidth *bandwidth, uint64_t bytes, double now);

/* A reply began `seconds` after its request was made. */
void bandwidth_note_delay(struct bandwidth *bandwidth, double seconds);

/* How much read-ahead may be in flight. */
uint64_t bandwidth_flight_limit(const struct bandwidth *bandwidth);

/* The most that one request should ask for. */
uint64_t bandwidth_request_bytes(const struct bandwidth *bandwidth);

/* With no more than this to come, cancelling a request saves less than its connection is worth. */
uint64_t bandwidth_cancel_threshold(const struct bandwidth *bandwidth);
