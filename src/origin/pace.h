/* How soon the next request may go to a server that has said it is busy (HTTP 429 or 503).
 *
 * Each refusal doubles a gap between requests, and time narrows it again, so the rate settles near
 * the server's limit. A refusal may also concern one file alone, or be a random fault. So requests
 * that somebody waits for go at least ten a second, and the others at least one, which is too soon
 * for the server to be taken for silent.
 *
 * Starts zeroed. Times are clock_seconds(). */
#pragma once

#include <stdbool.h>

struct pace {
    double gap, widened_at;
    double sent_at;
    double quiet_until;
};

/* The seconds until a request may go; 0 for now. */
double pace_wait(const struct pace *pace, double now, bool hurried);

void pace_note_sent(struct pace *pace, double now);

/* A request that went at `sent_at` has met its first refusal. */
void pace_slow_down(struct pace *pace, double now, double sent_at);

/* Keeps unhurried requests back while a refused one waits this long for its retry. */
void pace_keep_quiet(struct pace *pace, double now, double seconds);
