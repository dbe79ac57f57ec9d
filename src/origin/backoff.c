#include "origin/backoff.h"

#include <math.h>

static const double FIRST_GAP = 0.004, LEAST_GAP = 0.001, LONGEST_GAP = 1;
static const double LONGEST_HURRIED_GAP = 0.1;
static const double HALF_LIFE = 2;

static double gap_at(const struct backoff *backoff, double now)
{
    double gap = backoff->gap * exp2((backoff->widened_at - now) / HALF_LIFE);

    return gap < LEAST_GAP ? 0 : gap;
}

double backoff_wait(const struct backoff *backoff, double now, bool hurried)
{
    double gap = gap_at(backoff, now);
    double due = hurried ? backoff->sent_at + fmin(gap, LONGEST_HURRIED_GAP)
                         : fmax(backoff->sent_at + gap, backoff->quiet_until);

    return fmax(due - now, 0);
}

void backoff_note_sent(struct backoff *backoff, double now)
{
    backoff->sent_at = now;
}

void backoff_slow_down(struct backoff *backoff, double now, double sent_at)
{
    /* Requests that went together are one piece of news. */
    if (sent_at < backoff->widened_at)
        return;
    backoff->gap = fmin(fmax(2 * gap_at(backoff, now), FIRST_GAP), LONGEST_GAP);
    backoff->widened_at = now;
}

void backoff_keep_quiet(struct backoff *backoff, double now, double seconds)
{
    backoff->quiet_until = fmax(backoff->quiet_until, now + fmin(seconds, LONGEST_GAP));
}
