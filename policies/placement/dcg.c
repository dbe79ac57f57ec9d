/* Dynamic Connectivity based Grouping: the hosts of a group pool their room. They hold one copy
 * of each item before a second of any, in the order of the group's total frequency. */
#include "base/memory.h"
#include "policies/placement/draft.h"
#include "policies/placement/groups.h"

#define NOBODY SIZE_MAX

struct team {
    size_t *members, size;
    size_t *order, wanted; /* the items that it uses, most first */
};

static bool has_original(const struct draft *draft, const struct team *team, size_t item)
{
    for (size_t i = 0; i < team->size; i++)
        if (draft->view->owner[item] == team->members[i])
            return true;
    return false;
}

/* Gives a replica to the member that uses it most, of those that can take it. */
static bool give(struct draft *draft, const struct team *team, size_t item)
{
    size_t best = NOBODY;

    for (size_t i = 0; i < team->size; i++) {
        size_t host = team->members[i];

        if (draft_can_add(draft, host, item) &&
            (best == NOBODY ||
             draft_frequencies(draft, host)[item] > draft_frequencies(draft, best)[item]))
            best = host;
    }
    if (best != NOBODY)
        draft_add(draft, best, item);
    return best != NOBODY;
}

static void share(struct draft *draft, const struct team *team)
{
    for (size_t i = 0; i < team->wanted; i++)
        if (!has_original(draft, team, team->order[i]))
            give(draft, team, team->order[i]);
    for (bool gave = true; gave;) {
        gave = false;
        for (size_t i = 0; i < team->wanted; i++)
            gave |= give(draft, team, team->order[i]);
    }
}

void dcg_place(struct draft *draft)
{
    const struct placement_view *view = draft->view;
    size_t *group = memory_zeroed(view->hosts, sizeof(*group));
    double *frequency = memory_zeroed(view->items, sizeof(*frequency));
    struct team team = {.members = memory_zeroed(view->hosts, sizeof(*team.members)),
                        .order = memory_zeroed(view->items, sizeof(*team.order))};
    size_t groups = placement_groups(view, group);

    for (size_t which = 0; which < groups; which++) {
        team.size = 0;
        for (size_t host = 0; host < view->hosts; host++)
            if (group[host] == which)
                team.members[team.size++] = host;
        placement_group_frequencies(view, group, which, frequency);
        team.wanted = draft_rank(draft, frequency, team.order);
        share(draft, &team);
    }
    free(team.order);
    free(team.members);
    free(frequency);
    free(group);
}
