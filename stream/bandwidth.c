#include "stream/bandwidth.h"

#include "base/block.h"
#include "base/numbers.h"

#include <math.h>

#define USUAL_FLIGHT (512 * KIB)
#define LEAST_FLIGHT (2 * BLOCK_BYTES)
#define MOST_FLIGHT (16 * MIB)
#define MOST_REQUEST (8 * MIB)
#define LEAST_CANCELLED (256 * KIB)

/* In flight beyond two round trips, so that a nearby server is not asked in tiny pieces. */
static const double QUEUE_SECONDS = 0.1;

/* The rate is a mean that fades over RATE_SECONDS of receiving. */
static const double SHORTEST_SAMPLE = 0.01, RATE_SECONDS = 0.25;

/* A shorter round trip is believed at once, a longer one slowly: most samples include queueing. */
static const double DELAY_DRIFT = 0.01;

/* A silence is a drop-out if it is longer than this, after the round trips of a new connection. */
static const double DROP_OUT_SECONDS = 1, CONNECTING_ROUND_TRIPS = 4;

/* The link for which the first requests' sizes were chosen. */
static const double PLAIN_ROUND_TRIP = 0.06, PLAIN_PRODUCT = 256 * KIB, MOST_SCALE = 16;

/* For a link that has not been measured. */
static const double ASSUMED_ROUND_TRIP = 0.05, ASSUMED_RATE = 10e6;

void bandwidth_expect(struct bandwidth *bandwidth, uint64_t bytes, double now)
{
    if (!bandwidth->in_flight)
        bandwidth->heard_at = now;
    bandwidth->in_flight += bytes;
}

void bandwidth_settle(struct bandwidth *bandwidth, uint64_t bytes)
{
    bandwidth->in_flight -= bytes;
}

void bandwidth_note_reply(struct bandwidth *bandwidth, double asked_at, double moved_at, double now)
{
    bool known = bandwidth->round_trip > 0 && bandwidth->timed_at >= moved_at;

    if (asked_at < moved_at)
        return;
    bandwidth->round_trip =
        fmin(now - asked_at, known ? bandwidth->round_trip * (1 + DELAY_DRIFT) : INFINITY);
    bandwidth->timed_at = asked_at;
}

static void note_second(struct bandwidth *bandwidth, double rate, double now)
{
    struct bandwidth_extreme *lowest = &bandwidth->lowest, *highest = &bandwidth->highest;

    if (lowest->at == 0 || rate <= lowest->rate || now > lowest->at + BANDWIDTH_MEMORY_SECONDS)
        *lowest = (struct bandwidth_extreme){rate, now};
    if (rate >= highest->rate || now > highest->at + BANDWIDTH_MEMORY_SECONDS)
        *highest = (struct bandwidth_extreme){rate, now};
    bandwidth->second = (struct bandwidth_sum){0};
}

void bandwidth_note_drop_out(struct bandwidth *bandwidth, double now)
{
    note_second(bandwidth, 0, now);
}

void bandwidth_note_bytes(struct bandwidth *bandwidth, uint64_t bytes, double began_at, double now)
{
    struct bandwidth_sum *recent = &bandwidth->recent, *second = &bandwidth->second;
    double seconds = fmax(now - fmax(bandwidth->heard_at, began_at), 0);
    double kept = exp(-seconds / fmax(RATE_SECONDS, bandwidth->round_trip));

    if (!bandwidth->in_flight)
        return;
    *recent = (struct bandwidth_sum){recent->bytes * kept + (double)bytes,
                                     recent->seconds * kept + seconds};
    /* Bytes that come all at once show only that the link is at least so fast. */
    if (recent->seconds >= SHORTEST_SAMPLE || recent->bytes >= LEAST_FLIGHT)
        bandwidth->rate = recent->bytes / fmax(recent->seconds, SHORTEST_SAMPLE);
    *second = (struct bandwidth_sum){second->bytes + (double)bytes, second->seconds + seconds};
    if (now >
        bandwidth->heard_at + DROP_OUT_SECONDS + CONNECTING_ROUND_TRIPS * bandwidth->round_trip)
        bandwidth_note_drop_out(bandwidth, now);
    else if (second->seconds >= 1)
        note_second(bandwidth, second->bytes / second->seconds, now);
    bandwidth->heard_at = now;
}

double bandwidth_seconds(const struct bandwidth *bandwidth, uint64_t bytes, double most_rate)
{
    double rate = bandwidth->rate > 0 ? bandwidth->rate : ASSUMED_RATE;

    return (bandwidth->round_trip > 0 ? bandwidth->round_trip : ASSUMED_ROUND_TRIP) +
           (double)bytes / (most_rate > 0 ? fmin(rate, most_rate) : rate);
}

uint64_t bandwidth_flight_limit(const struct bandwidth *bandwidth)
{
    double busy = bandwidth->rate * (2 * bandwidth->round_trip + QUEUE_SECONDS);
    /* Requests share the link, so on a slow one the usual amount would hold the first of them up
     * for seconds. A rate that TCP's slow start still limits must leave room to grow. */
    double brief = bandwidth->rate * fmax(1, 8 * bandwidth->round_trip);
    double least =
        brief > 0 ? CLAMP(brief, (double)LEAST_FLIGHT, (double)USUAL_FLIGHT) : USUAL_FLIGHT;

    return (uint64_t)CLAMP(busy, fmin(least * (bandwidth->more_lanes + 1), MOST_FLIGHT),
                           (double)MOST_FLIGHT);
}

uint64_t bandwidth_request_bytes(const struct bandwidth *bandwidth)
{
    return MIN(bandwidth_flight_limit(bandwidth) / 2 / (bandwidth->more_lanes + 1), MOST_REQUEST);
}

bool bandwidth_has_room(const struct bandwidth *bandwidth, uint64_t flying)
{
    return flying + bandwidth_request_bytes(bandwidth) <= bandwidth_flight_limit(bandwidth);
}

double bandwidth_scale(const struct bandwidth *bandwidth)
{
    double scale = fmin(bandwidth->rate * bandwidth->round_trip / PLAIN_PRODUCT,
                        bandwidth->round_trip / PLAIN_ROUND_TRIP);

    return CLAMP(scale, 1, MOST_SCALE);
}

uint64_t bandwidth_cancel_threshold(const struct bandwidth *bandwidth)
{
    return MAX(LEAST_CANCELLED, (uint64_t)(bandwidth->rate * bandwidth->round_trip));
}
