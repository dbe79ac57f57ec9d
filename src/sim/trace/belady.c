/* Each request leaves an entry in a heap that puts the latest next use first. A hit does not
 * remove the object's old entry: its time has just passed, so it lies below every live one. */
#include "sim/trace/belady.h"

#include "base/heap.h"
#include "base/memory.h"

enum { STALE_ALLOWANCE = 1024 };

struct belady {
    const uint64_t *sizes;
    uint64_t capacity, used;
    bool *is_cached; /* by object */
    size_t cached;
    struct heap heap; /* objects, by their negated next use */
};

struct belady *belady_create(const uint64_t *sizes, uint32_t objects, uint64_t capacity)
{
    struct belady *belady = memory_new(struct belady);

    belady->sizes = sizes;
    belady->capacity = capacity;
    belady->is_cached = memory_zeroed(objects, sizeof(bool));
    return belady;
}

void belady_destroy(struct belady *belady)
{
    heap_clear(&belady->heap);
    free(belady->is_cached);
    free(belady);
}

/* Keeps the heap in proportion to the objects rather than the requests. */
static void drop_stale(struct belady *belady, uint64_t now)
{
    struct heap old = belady->heap;

    belady->heap = (struct heap){0};
    for (size_t i = 0; i < old.count; i++)
        if (-old.entries[i].key > (double)now)
            heap_push(&belady->heap, old.entries[i].key, old.entries[i].item);
    heap_clear(&old);
}

static void admit(struct belady *belady, uint32_t object)
{
    for (belady->used += belady->sizes[object]; belady->used > belady->capacity;) {
        uint64_t victim = heap_pop(&belady->heap).item;

        belady->used -= belady->sizes[victim];
        belady->is_cached[victim] = false;
        belady->cached--;
    }
    belady->is_cached[object] = true;
    belady->cached++;
}

bool belady_request(struct belady *belady, uint32_t object, uint64_t now, uint64_t next)
{
    bool hit = belady->is_cached[object];

    if (belady->sizes[object] > belady->capacity)
        return false;
    if (!hit)
        admit(belady, object);
    heap_push(&belady->heap, -(double)next, object);
    if (belady->heap.count > 2 * belady->cached + STALE_ALLOWANCE)
        drop_stale(belady, now);
    return hit;
}
