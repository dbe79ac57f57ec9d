/* Dynamic Access Frequency and Neighborhood: SAF, and then each pair of neighbours trades its
 * duplicates for items that neither has. Each pair is visited once, so a later trade can bring a
 * duplicate back to an earlier pair. */
#include "base/memory.h"
#include "policies/placement/draft.h"

/* What one host uses, most first. */
struct wishes {
    size_t *order;
    size_t count;
};

/* Which of two holders gives its copy up, where a < b. */
static size_t yielder(const struct draft *draft, size_t a, size_t b, size_t item)
{
    size_t owner = draft->view->owner[item];

    if (owner == a || owner == b)
        return owner == a ? b : a;
    return draft_frequencies(draft, a)[item] < draft_frequencies(draft, b)[item] ? a : b;
}

static void trade(struct draft *draft, size_t host, size_t neighbour, size_t duplicate,
                  const struct wishes *wishes)
{
    draft_remove(draft, host, duplicate);
    for (size_t i = 0; i < wishes->count; i++) {
        size_t item = wishes->order[i];

        if (draft_can_add(draft, host, item) && !draft_holds(draft, neighbour, item))
            draft_add(draft, host, item);
    }
    /* A duplicate is worth more than empty room, for the neighbour may leave. */
    if (draft_can_add(draft, host, duplicate))
        draft_add(draft, host, duplicate);
}

static void separate(struct draft *draft, size_t a, size_t b, const struct wishes *wishes)
{
    for (size_t item = 0; item < draft->view->items; item++) {
        if (draft_holds(draft, a, item) && draft_holds(draft, b, item)) {
            size_t host = yielder(draft, a, b, item);

            trade(draft, host, host == a ? b : a, item, &wishes[host]);
        }
    }
}

void dafn_place(struct draft *draft)
{
    const struct placement_view *view = draft->view;
    struct wishes *wishes = memory_zeroed(view->hosts, sizeof(*wishes));
    size_t *orders = memory_zeroed(view->hosts * view->items, sizeof(*orders));

    for (size_t host = 0; host < view->hosts; host++) {
        wishes[host].order = &orders[host * view->items];
        wishes[host].count = draft_rank(draft, draft_frequencies(draft, host), wishes[host].order);
    }
    saf_place(draft);
    for (size_t a = 0; a < view->hosts; a++)
        for (size_t b = a + 1; b < view->hosts; b++)
            if (view->linked[a * view->hosts + b])
                separate(draft, a, b, wishes);
    /* Trades between items of different sizes can leave room. */
    saf_place(draft);
    free(orders);
    free(wishes);
}
