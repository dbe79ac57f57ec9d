/* Whether a newcomer displaces cached items, and which.
 *
 * The paper's items have one size, and the newcomer replaces the least valuable if it is worth
 * more. With many sizes, victims go in order of value per byte and the newcomer must be worth more
 * than all of them together, which for equal sizes is the same rule. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct coop_candidate {
    uint64_t key;
    uint64_t size; /* above 0 */
    double value;  /* from coop_cached_value() */
};

/* A newcomer of this coop_absent_value() lacks `needed` bytes, above 0. Returns how many victims it
 * takes, having moved them to the front of `candidates`, or 0 if it stays out. Ties go against the
 * lower key. It makes a pass over the candidates for each victim, so offer a shortlist. */
size_t coop_choose_victims(struct coop_candidate *candidates, size_t count, double value,
                           uint64_t needed);
