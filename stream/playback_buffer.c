#include "stream/playback_buffer.h"

#include "base/block.h"
#include "base/numbers.h"

/* A link is ample if its worst second brought this many seconds of film. One whose best second was
 * SWING times its worst may well fall further, and needs more. */
static const double STEADY_MARGIN = 3.5, SWINGING_MARGIN = 6, SWING = 1.6;

double playback_buffer_seconds(const struct bandwidth *link, double playing_rate, double now)
{
    bool known = link->lowest.at > 0 && now <= link->lowest.at + BANDWIDTH_MEMORY_SECONDS;
    bool swings = link->highest.rate > SWING * link->lowest.rate;
    double needed = playing_rate * (swings ? SWINGING_MARGIN : STEADY_MARGIN);

    return known && link->lowest.rate < needed ? PLAYBACK_BUFFER_DEEP : PLAYBACK_BUFFER_SHORT;
}

uint64_t playback_buffer_least_request(const struct bandwidth *link, uint64_t window_blocks)
{
    return CLAMP(window_blocks / 4, 1, bandwidth_request_bytes(link) / BLOCK_BYTES);
}
