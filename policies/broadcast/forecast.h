/* The reader's next few requests: which item each may be for, and when it may come.
 *
 * The links are followed as a Markov chain from the last request. A request is served at once if
 * its item is held or goes by first, and otherwise holds up those after it until the item is due.
 *
 * 1. At each step the chances of the items and `unknown` add up to 1.
 * 2. What is too unlikely to follow joins `unknown`, so the work has a bound that does not depend
 *    on the number of items.
 * 3. Times count from `start`. */
#pragma once

#include "policies/broadcast/operations.h"
#include "policies/broadcast/triangle.h"

enum { FORECAST_STEPS = 4 };

struct chance {
    double probability;
    struct triangle time;
};

struct forecast_step {
    struct triangle time; /* of this request, whatever it is for */
    struct chance unknown;
    struct chance *chances; /* by item */
    uint32_t *items;        /* those with a chance above 0 */
    size_t item_count;
};

struct forecast {
    double start;
    struct forecast_step steps[FORECAST_STEPS];
    struct moments *sums; /* scratch, by item */
};

void forecast_init(struct forecast *forecast, uint32_t item_count);
void forecast_clear(struct forecast *forecast);

/* Looks ahead from the view's present, given that no request has come since the last. Returns
 * false, leaving nothing of use, if no link from that request can still come true. */
bool forecast_update(struct forecast *forecast, const struct broadcast_view *view);
