#include "stream/bandwidth.h"

#include "base/numbers.h"

#include <math.h>

#define LEAST_FLIGHT (512 * KIB)
#define MOST_FLIGHT (16 * MIB)
#define MOST_REQUEST (8 * MIB)
#define LEAST_CANCELLED (256 * KIB)

/* In flight beyond two round trips, so that a nearby server is not asked in tiny pieces. */
static const double QUEUE_SECONDS = 0.1;
static const double SHORTEST_SAMPLE = 0.01;
/* The better figure is believed at once, the worse one slowly: most samples include queueing. */
static const double RATE_DECAY = 0.2, DELAY_DRIFT = 0.01;

void bandwidth_expect(struct bandwidth *bandwidth, uint64_t bytes, double now)
{
    if (!bandwidth->in_flight)
        bandwidth->busy_since = now;
    bandwidth->in_flight += bytes;
}

void bandwidth_settle(struct bandwidth *bandwidth, uint64_t bytes, double now)
{
    bandwidth->in_flight -= bytes;
    if (!bandwidth->in_flight)
        bandwidth->busy_seconds += now - bandwidth->busy_since;
}

void bandwidth_note_bytes(struct bandwidth *bandwidth, uint64_t bytes, double now)
{
    if (!bandwidth->in_flight)
        return;
    double seconds = bandwidth->busy_seconds + now - bandwidth->busy_since;

    bandwidth->bytes += bytes;
    if (seconds < fmax(SHORTEST_SAMPLE, 2 * bandwidth->round_trip))
        return;
    double sample = (double)bandwidth->bytes / seconds;

    bandwidth->rate = fmax(sample, bandwidth->rate + RATE_DECAY * (sample - bandwidth->rate));
    bandwidth->bytes = 0;
    bandwidth->busy_seconds = 0;
    bandwidth->busy_since = now;
}

void bandwidth_note_delay(struct bandwidth *bandwidth, double seconds)
{
    double known = bandwidth->round_trip;

    bandwidth->round_trip = known > 0 ? fmin(seconds, known * (1 + DELAY_DRIFT)) : seconds;
}

uint64_t bandwidth_flight_limit(const struct bandwidth *bandwidth)
{
    double bytes = bandwidth->rate * (2 * bandwidth->round_trip + QUEUE_SECONDS);

    return (uint64_t)CLAMP(bytes, (double)LEAST_FLIGHT, (double)MOST_FLIGHT);
}

uint64_t bandwidth_request_bytes(const struct bandwidth *bandwidth)
{
    return MIN(bandwidth_flight_limit(bandwidth) / 2, MOST_REQUEST);
}

uint64_t bandwidth_cancel_threshold(const struct bandwidth *bandwidth)
{
    return MAX(LEAST_CANCELLED, (uint64_t)(bandwidth->rate * bandwidth->round_trip));
}
