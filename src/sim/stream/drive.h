/* One player of an endless film, on a recorded link, a millisecond at a time. The reader, the
 * link's estimate and the buffer's policy are the mount's own.
 *
 * Requests share the link a packet each in turn, from a round trip after they are made. The player
 * reads a second ahead of its clock, starts once it has that, and stalls when it has run out. */
#pragma once

#include "base/buffer.h"
#include "sim/stream/recording.h"

enum drive_buffer {
    DRIVE_ADAPTIVE, /* as in a mount */
    DRIVE_FIXED,    /* the short buffer, whatever the link does */
    DRIVE_ENDLESS,  /* the limit: every packet that the link can carry is the film's next */
};

struct drive_config {
    const struct recording *recording;
    enum drive_buffer buffer;
    double film_rate, round_trip;
};

struct drive_result {
    double start_up, stalled; /* seconds; start_up is NAN if the player never starts */
    unsigned stalls;
    double most_buffered;  /* seconds of film */
    uint64_t ahead_at_end; /* bytes fetched and not played */
};

/* `timeline` may be NULL. It gets a line each second: the time, the Mbit/s that were fetched, the
 * seconds of film in hand, and the seconds stalled so far. */
struct drive_result drive_run(const struct drive_config *config, struct buffer *timeline);
