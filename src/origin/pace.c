#include "origin/pace.h"

#include <math.h>

static const double FIRST_GAP = 0.004, LEAST_GAP = 0.001, LONGEST_GAP = 1;
static const double LONGEST_HURRIED_GAP = 0.1;
static const double HALF_LIFE = 2;

static double gap_at(const struct pace *pace, double now)
{
    double gap = pace->gap * exp2((pace->widened_at - now) / HALF_LIFE);

    return gap < LEAST_GAP ? 0 : gap;
}

double pace_wait(const struct pace *pace, double now, bool hurried)
{
    double gap = gap_at(pace, now);
    double due = hurried ? pace->sent_at + fmin(gap, LONGEST_HURRIED_GAP)
                         : fmax(pace->sent_at + gap, pace->quiet_until);

    return fmax(due - now, 0);
}

void pace_note_sent(struct pace *pace, double now)
{
    pace->sent_at = now;
}

void pace_slow_down(struct pace *pace, double now, double sent_at)
{
    /* Requests that went together are one piece of news. */
    if (sent_at < pace->widened_at)
        return;
    pace->gap = fmin(fmax(2 * gap_at(pace, now), FIRST_GAP), LONGEST_GAP);
    pace->widened_at = now;
}

void pace_keep_quiet(struct pace *pace, double now, double seconds)
{
    pace->quiet_until = fmax(pace->quiet_until, now + fmin(seconds, LONGEST_GAP));
}
