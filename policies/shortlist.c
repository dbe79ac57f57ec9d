#include "policies/shortlist.h"

#include "base/memory.h"

/* Moves the highest of a heap of `count` to its last place, leaving a heap before it. */
static void retire_highest(struct candidate *heap, size_t count)
{
    size_t last = count - 1, hole = 0;
    struct candidate highest = heap[0], sinking = heap[last];

    for (size_t child = 1; child < last; child = 2 * hole + 1) {
        if (child + 1 < last && score_is_lower(&heap[child].score, &heap[child + 1].score))
            child++;
        if (!score_is_lower(&sinking.score, &heap[child].score))
            break;
        heap[hole] = heap[child];
        hole = child;
    }
    heap[hole] = sinking;
    heap[last] = highest;
}

void shortlist_start(struct shortlist *list, uint64_t wanted, double limit)
{
    list->count = 0;
    list->bytes = 0;
    list->wanted = wanted;
    list->limit = (struct score){.value = limit};
}

void shortlist_add(struct shortlist *list, const struct candidate *candidate)
{
    size_t hole = list->count++;
    struct candidate *heap = memory_grow(list->candidates, &list->room, list->count, sizeof(*heap));

    list->candidates = heap;
    for (; hole && score_is_lower(&heap[(hole - 1) / 2].score, &candidate->score);
         hole = (hole - 1) / 2)
        heap[hole] = heap[(hole - 1) / 2];
    heap[hole] = *candidate;
    list->bytes += candidate->size;

    while (list->bytes - heap[0].size >= list->wanted) {
        list->bytes -= heap[0].size;
        retire_highest(heap, list->count--);
    }
    if (list->bytes >= list->wanted)
        list->limit = heap[0].score;
}

void shortlist_sort(struct shortlist *list)
{
    for (size_t count = list->count; count > 1; count--)
        retire_highest(list->candidates, count);
}
