#include "policies/placement/draft.h"

#include "base/heap.h"

bool draft_holds(const struct draft *draft, size_t host, size_t item)
{
    return draft->view->owner[item] == host || draft->replica[host * draft->view->items + item];
}

bool draft_can_add(const struct draft *draft, size_t host, size_t item)
{
    return draft->view->size[item] <= draft->room[host] && !draft_holds(draft, host, item);
}

void draft_add(struct draft *draft, size_t host, size_t item)
{
    draft->replica[host * draft->view->items + item] = true;
    draft->room[host] -= draft->view->size[item];
}

void draft_remove(struct draft *draft, size_t host, size_t item)
{
    draft->replica[host * draft->view->items + item] = false;
    draft->room[host] += draft->view->size[item];
}

const double *draft_frequencies(const struct draft *draft, size_t host)
{
    return &draft->view->frequency[host * draft->view->items];
}

size_t draft_rank(const struct draft *draft, const double *frequency, size_t *order)
{
    struct heap heap = {0};
    size_t count = 0;

    for (size_t item = 0; item < draft->view->items; item++)
        if (frequency[item] > 0)
            heap_push(&heap, -frequency[item], item);
    while (heap.count > 0)
        order[count++] = (size_t)heap_pop(&heap).item;
    heap_clear(&heap);
    return count;
}
