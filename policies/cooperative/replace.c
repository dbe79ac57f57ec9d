#include "policies/cooperative/replace.h"

#include "base/numbers.h"

#include <stdbool.h>

static bool goes_before(const struct coop_candidate *a, const struct coop_candidate *b)
{
    double left = a->value / (double)a->size, right = b->value / (double)b->size;

    return left < right || (left == right && a->key < b->key);
}

static void move_cheapest_first(struct coop_candidate *candidates, size_t count)
{
    struct coop_candidate first = candidates[0];
    size_t cheapest = 0;

    for (size_t i = 1; i < count; i++)
        if (goes_before(&candidates[i], &candidates[cheapest]))
            cheapest = i;
    candidates[0] = candidates[cheapest];
    candidates[cheapest] = first;
}

size_t coop_choose_victims(struct coop_candidate *candidates, size_t count, double value,
                           uint64_t needed)
{
    double lost = 0;

    for (size_t taken = 0; taken < count; taken++) {
        move_cheapest_first(candidates + taken, count - taken);
        lost += candidates[taken].value;
        if (lost >= value)
            return 0;
        needed = excess(needed, candidates[taken].size);
        if (needed == 0)
            return taken + 1;
    }
    return 0;
}
