/* RIB-PT (Uchida, Hara, Nishio): the wait that an item is expected to save the next request.
 *
 * With i the last item requested and f the density of the time of the request for j, item j is
 * worth c_ij times the integral of f(t) (due - t) from now until it is due, over the probability
 * that the think time has not run out. */
#include "base/memory.h"
#include "policies/broadcast/operations.h"
#include "policies/broadcast/triangle.h"

struct entry {
    uint64_t round; /* the rest is stale unless this is the policy's */
    double probability;
    struct triangle time;
};

struct rib_pt {
    uint64_t round;
    struct entry entries[]; /* by item: the link to it from the last one requested */
};

static void *create(uint32_t item_count)
{
    return memory_zeroed(1, sizeof(struct rib_pt) + item_count * sizeof(struct entry));
}

static void index_links(void *state, const struct broadcast_view *view)
{
    struct rib_pt *policy = state;

    policy->round++;
    if (view->last == BROADCAST_NONE)
        return;
    const struct broadcast_item *last = &view->model->items[view->last];

    for (size_t i = 0; i < last->link_count; i++) {
        const struct broadcast_link *link = &last->links[i];

        policy->entries[link->item] =
            (struct entry){policy->round, link->probability, triangle_of_link(link, view->served)};
    }
}

static double saving(const struct entry *entry, double now, double due)
{
    if (now < entry->time.mean - entry->time.spread)
        return entry->probability * triangle_wait(entry->time, due);

    double survival = triangle_survival(entry->time, now);

    if (survival == 0)
        return 0;
    /* Written with remainders, which shrink with the survival, so that the quotient is stable. */
    double thinking = triangle_remainder(entry->time, now) - triangle_remainder(entry->time, due);

    return entry->probability * MAX(due - now - thinking / survival, 0);
}

static void value(void *state, const struct broadcast_view *view, const uint32_t *items,
                  size_t count, double *values)
{
    const struct rib_pt *policy = state;

    for (size_t i = 0; i < count; i++) {
        const struct entry *entry = &policy->entries[items[i]];

        values[i] =
            entry->round == policy->round ? saving(entry, view->now, view->due[items[i]]) : 0;
    }
}

const struct broadcast_operations rib_pt_operations = {
    .create = create,
    .destroy = free,
    .refresh = index_links,
    .request = index_links,
    .value = value,
};
