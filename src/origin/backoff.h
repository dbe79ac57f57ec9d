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

struct backoff {
    double gap, widened_at;
    double sent_at;
    double quiet_until;
};

/* The seconds until a request may go; 0 for now. */
double backoff_wait(const struct backoff *backoff, double now, bool hurried);

void backoff_note_sent(struct backoff *backoff, double now);

/* A request that went at `sent_at` has met its first refusal. */
void backoff_slow_down(struct backoff *backoff, double now, double sent_at);

/* Keeps unhurried requests back while a refused one waits this long for its retry. */
void backoff_keep_quiet(struct backoff *backoff, double now, double seconds);
