/* How soon the next request may go to a server that has said it is busy (HTTP 429 or 503).
 *
 * Each refusal doubles a gap between requests, and time narrows it again, so the rate settles near
 * the server's limit. A refusal may also concern one file alone, or be a random fault. A request
 * that somebody waits for is therefore held for a tenth of a second at most.
 *
 * Starts zeroed. Times are clock_seconds(). */
#pragma once

#include <stdbool.h>

struct pace {
    double gap, widened_at;
    double sent_at;
    double quiet_until, quieted_at;
};

/* The seconds until a request may go; 0 for now. */
double pace_wait(const struct pace *pace, double now, bool hurried);

void pace_note_sent(struct pace *pace, double now);

/* A request that went at `sent_at` has met its first refusal. */
void pace_slow_down(struct pace *pace, double now, double sent_at);

/* Keeps unhurried requests back for so long, or until a later request is accepted. */
void pace_keep_quiet(struct pace *pace, double now, double seconds);
void pace_note_accepted(struct pace *pace, double sent_at);
