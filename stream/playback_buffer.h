/* How many seconds of film to keep ahead of a player, and when to top them up.
 *
 * What is fetched ahead is wasted if the viewer stops, so a link that can be relied on gets a short
 * buffer. On any other, every byte that it can bring now may be one that it cannot bring later.
 * No I/O. */
#pragma once

#include "stream/bandwidth.h"

#define PLAYBACK_BUFFER_SHORT 30.0
#define PLAYBACK_BUFFER_DEEP 600.0

/* `playing_rate` is that of all players together, in bytes a second. */
double playback_buffer_seconds(const struct bandwidth *link, double playing_rate, double now);

/* The fewest blocks that are worth a request, of a window that has `window_blocks`. */
uint64_t playback_buffer_least_request(const struct bandwidth *link, uint64_t window_blocks);
