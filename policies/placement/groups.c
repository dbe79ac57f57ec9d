#include "policies/placement/groups.h"

#include "base/memory.h"
#include "base/numbers.h"

#define NO_GROUP SIZE_MAX

/* Hopcroft and Tarjan's depth-first search. */
struct search {
    const struct placement_view *view;
    size_t visits, visit[PLACEMENT_MAX_HOSTS]; /* from 1, in the order first seen */
    size_t depth, stack[PLACEMENT_MAX_HOSTS];
    /* Component c is members[start[c]] up to members[start[c + 1]]. Each host leaves the stack
     * once, and each component adds the one host that it hangs from. */
    size_t components, start[PLACEMENT_MAX_HOSTS + 1], members[2 * PLACEMENT_MAX_HOSTS];
};

static void close_component(struct search *search, size_t joint, size_t first)
{
    size_t end = search->start[search->components];

    search->members[end++] = joint;
    while (search->members[end - 1] != first)
        search->members[end++] = search->stack[--search->depth];
    search->start[++search->components] = end;
}

/* Returns the earliest visit that is one link from the host or from those found through it. */
static size_t explore(struct search *search, size_t host)
{
    size_t hosts = search->view->hosts;
    size_t earliest = search->visit[host] = ++search->visits;

    search->stack[search->depth++] = host;
    for (size_t next = 0; next < hosts; next++) {
        if (!search->view->linked[host * hosts + next])
            continue;
        size_t reach = search->visit[next];

        if (reach == 0) {
            reach = explore(search, next);
            if (reach >= search->visit[host])
                close_component(search, host, next);
        }
        earliest = MIN(earliest, reach);
    }
    return earliest;
}

/* The next component to become a group, or NO_GROUP if none has a host left. */
static size_t best_component(const struct search *search, const size_t *group)
{
    size_t best = NO_GROUP, best_size = 0, best_left = 0;

    for (size_t component = 0; component < search->components; component++) {
        size_t size = search->start[component + 1] - search->start[component], left = 0;

        for (size_t i = search->start[component]; i < search->start[component + 1]; i++)
            left += group[search->members[i]] == NO_GROUP;
        if (left > 0 && (size > best_size || (size == best_size && left > best_left))) {
            best = component;
            best_size = size;
            best_left = left;
        }
    }
    return best;
}

size_t placement_groups(const struct placement_view *view, size_t *group)
{
    struct search *search = memory_new(struct search);
    size_t count = 0;

    search->view = view;
    for (size_t host = 0; host < view->hosts; host++) {
        group[host] = NO_GROUP;
        if (search->visit[host] == 0)
            explore(search, host);
    }
    for (size_t best; (best = best_component(search, group)) != NO_GROUP; count++)
        for (size_t i = search->start[best]; i < search->start[best + 1]; i++)
            if (group[search->members[i]] == NO_GROUP)
                group[search->members[i]] = count;
    for (size_t host = 0; host < view->hosts; host++)
        if (group[host] == NO_GROUP)
            group[host] = count++;
    free(search);
    return count;
}

void placement_group_frequencies(const struct placement_view *view, const size_t *group,
                                 size_t which, double *sum)
{
    for (size_t item = 0; item < view->items; item++)
        sum[item] = 0;
    for (size_t host = 0; host < view->hosts; host++)
        for (size_t item = 0; group[host] == which && item < view->items; item++)
            sum[item] += view->frequency[host * view->items + item];
}
