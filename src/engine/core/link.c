#include "engine/core/link.h"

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

void link_expect(struct link *link, uint64_t bytes, double now)
{
    if (!link->in_flight)
        link->busy_since = now;
    link->in_flight += bytes;
}

void link_settle(struct link *link, uint64_t bytes, double now)
{
    link->in_flight -= bytes;
    if (!link->in_flight)
        link->busy_seconds += now - link->busy_since;
}

void link_note_bytes(struct link *link, uint64_t bytes, double now)
{
    if (!link->in_flight)
        return;
    double seconds = link->busy_seconds + now - link->busy_since;

    link->bytes += bytes;
    if (seconds < fmax(SHORTEST_SAMPLE, 2 * link->round_trip))
        return;
    double sample = (double)link->bytes / seconds;

    link->rate = fmax(sample, link->rate + RATE_DECAY * (sample - link->rate));
    link->bytes = 0;
    link->busy_seconds = 0;
    link->busy_since = now;
}

void link_note_delay(struct link *link, double seconds)
{
    double known = link->round_trip;

    link->round_trip = known > 0 ? fmin(seconds, known * (1 + DELAY_DRIFT)) : seconds;
}

uint64_t link_flight_limit(const struct link *link)
{
    double bytes = link->rate * (2 * link->round_trip + QUEUE_SECONDS);

    return (uint64_t)CLAMP(bytes, (double)LEAST_FLIGHT, (double)MOST_FLIGHT);
}

uint64_t link_request_bytes(const struct link *link)
{
    return MIN(link_flight_limit(link) / 2, MOST_REQUEST);
}

uint64_t link_cancel_threshold(const struct link *link)
{
    return MAX(LEAST_CANCELLED, (uint64_t)(link->rate * link->round_trip));
}
