/* What is known of a link, and from that, how much to ask for at once.
 *
 * Enough is kept on its way to keep the link busy, and no more, because whatever is in flight is
 * in front of the next blocked read. The rate is measured only while a reply is coming in, so it
 * is the link's even when little is asked of it. No I/O; times are clock_seconds(). */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct bandwidth_sum {
    double bytes, seconds;
};

/* A second's rate, and when that was. `at` is 0 until there has been one. */
struct bandwidth_extreme {
    double rate, at;
};

struct bandwidth {
    double rate;                              /* bytes a second; 0 until measured */
    double round_trip;                        /* seconds; 0 until measured */
    uint64_t in_flight;                       /* bytes asked for and not yet here */
    struct bandwidth_extreme lowest, highest; /* of the last minutes; a drop-out is a rate of 0 */

    unsigned
        more_lanes; /* the caller's to set: servers beyond one, each of which is to be kept busy */

    double timed_at; /* when the request went that last gave a round trip */
    double heard_at; /* when bytes last came, or were asked for on an idle link */
    struct bandwidth_sum recent, second;
};

void bandwidth_expect(struct bandwidth *bandwidth, uint64_t bytes, double now);

/* Bytes expected have come, or will not. */
void bandwidth_settle(struct bandwidth *bandwidth, uint64_t bytes);

/* A reply has begun. What was measured before `moved_at` was on another link. */
void bandwidth_note_reply(struct bandwidth *bandwidth, double asked_at, double moved_at,
                          double now);

/* Bytes have come, of a reply that began at `began_at`. */
void bandwidth_note_bytes(struct bandwidth *bandwidth, uint64_t bytes, double began_at, double now);
void bandwidth_note_drop_out(struct bandwidth *bandwidth, double now);

/* The time from asking for `bytes` to having them, at no more than `most_rate` unless that is 0.
 * What has not been measured is taken to be good. */
double bandwidth_seconds(const struct bandwidth *bandwidth, uint64_t bytes, double most_rate);

/* For that long after its last bytes, a link's rate is reason enough to prefer another. */
#define BANDWIDTH_MEASURE_LIFE 30

/* How much read-ahead may be in flight. */
uint64_t bandwidth_flight_limit(const struct bandwidth *bandwidth);

/* The most that one request should ask for. */
uint64_t bandwidth_request_bytes(const struct bandwidth *bandwidth);

/* Whether another request may join `flying` bytes. */
bool bandwidth_has_room(const struct bandwidth *bandwidth, uint64_t flying);

/* By how much first requests and their growth are multiplied: 1 on a nearby or slow link, and more
 * where a round trip is worth many bytes. */
double bandwidth_scale(const struct bandwidth *bandwidth);

/* With no more than this to come, cancelling a request saves less than its connection is worth. */
uint64_t bandwidth_cancel_threshold(const struct bandwidth *bandwidth);

/* For that long an extreme rate counts. */
#define BANDWIDTH_MEMORY_SECONDS 600
