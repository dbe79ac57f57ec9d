#include "base/heap.h"

#include "base/memory.h"

#include <assert.h>
#include <stdbool.h>

static bool precedes(struct heap_entry a, struct heap_entry b)
{
    return a.key < b.key || (a.key == b.key && a.item < b.item);
}

void heap_push(struct heap *heap, double key, uint64_t item)
{
    struct heap_entry entry = {key, item};
    size_t at = heap->count++;

    heap->entries = memory_grow(heap->entries, &heap->capacity, heap->count, sizeof(entry));
    for (; at > 0 && precedes(entry, heap->entries[(at - 1) / 2]); at = (at - 1) / 2)
        heap->entries[at] = heap->entries[(at - 1) / 2];
    heap->entries[at] = entry;
}

struct heap_entry heap_pop(struct heap *heap)
{
    assert(heap->count > 0);
    struct heap_entry lowest = heap->entries[0], moved = heap->entries[--heap->count];
    size_t at = 0;

    for (size_t child; (child = 2 * at + 1) < heap->count; at = child) {
        child +=
            child + 1 < heap->count && precedes(heap->entries[child + 1], heap->entries[child]);
        if (!precedes(heap->entries[child], moved))
            break;
        heap->entries[at] = heap->entries[child];
    }
    heap->entries[at] = moved;
    return lowest;
}

void heap_clear(struct heap *heap)
{
    free(heap->entries);
    *heap = (struct heap){0};
}
