/* Which shadow cache to follow: the one that has lately missed the fewest bytes.
 *
 * Only disputes count, the requests that some shadows hit and others miss, so the verdict rests on
 * as much evidence in a quiet cache as in a busy one. Start from zeroes and a first `leader`. */
#pragma once

#include "policies/shadows.h"

struct scoreboard {
    int leader;
    double deficits[SHADOW_COUNT]; /* behind the best shadow */
    double mean_stake;             /* of a dispute */
    unsigned disputes;             /* that the mean is over */
};

void scoreboard_record(struct scoreboard *board, const struct shadow_outcome *outcome);
