#include "policies/scoreboard.h"

#include "base/numbers.h"

#include <math.h>

/* All in disputes. */
enum {
    DEFICIT_MEMORY = 2000,
    STAKE_MEMORY = 256,
    LARGEST_DEFICIT = 40, /* so that after a shift a long-time loser can soon lead */
    LEADER_MARGIN = 1,
};

/* Size to the power ¾. Under heavy tails, bytes themselves would leave the verdict to the luck of
 * a few huge objects. Square roots, unlike pow(), are the same in every C library. */
static double stake_of(const struct shadow_outcome *outcome)
{
    double share = (double)outcome->size / (double)outcome->capacity;

    return sqrt(share * sqrt(share));
}

void scoreboard_record(struct scoreboard *board, const struct shadow_outcome *outcome)
{
    if (outcome->missed == 0 || outcome->missed == EVERY_SHADOW || outcome->size == 0)
        return;

    double stake = stake_of(outcome), *deficits = board->deficits;
    int best = 0;

    board->disputes = MIN(board->disputes + 1, STAKE_MEMORY);
    board->mean_stake += (stake - board->mean_stake) / board->disputes;
    for (int shadow = 0; shadow < SHADOW_COUNT; shadow++) {
        deficits[shadow] -= deficits[shadow] / DEFICIT_MEMORY;
        if (outcome->missed & 1U << shadow)
            deficits[shadow] += stake;
        if (deficits[shadow] < deficits[best])
            best = shadow;
    }

    double lowest = deficits[best];

    for (int shadow = 0; shadow < SHADOW_COUNT; shadow++)
        deficits[shadow] = MIN(deficits[shadow] - lowest, LARGEST_DEFICIT * board->mean_stake);
    if (deficits[board->leader] > LEADER_MARGIN * board->mean_stake)
        board->leader = best;
}
