#include "sim/trace/numbering.h"

#include "base/numbers.h"
#include "base/random.h"
#include "sim/trace/pages.h"

enum { FIRST_CAPACITY = 1024, LOOK_AHEAD = 24, USUAL_RUN = 3 };

struct __attribute__((packed, aligned(4))) numbering_slot {
    uint64_t key;
    uint32_t successor; /* the number plus 1, or 0 in a free slot */
};

static size_t home(const struct numbering *numbering, uint64_t key)
{
    return (size_t)random_mix(key) & (numbering->capacity - 1);
}

/* The slot that holds `key`, or the free one where it belongs. */
static inline struct numbering_slot *find(const struct numbering *numbering, uint64_t key)
{
    size_t at = home(numbering, key);

    while (numbering->slots[at].key != key && numbering->slots[at].successor)
        at = (at + 1) & (numbering->capacity - 1);
    return &numbering->slots[at];
}

static void grow(struct numbering *numbering)
{
    struct numbering old = *numbering;

    numbering->capacity = MAX(2 * old.capacity, FIRST_CAPACITY);
    numbering->slots = pages_zeroed(numbering->capacity, sizeof(*numbering->slots));
    for (size_t i = 0; i < old.capacity; i++)
        if (old.slots[i].successor)
            *find(numbering, old.slots[i].key) = old.slots[i];
    free(old.slots);
}

void numbering_assign(struct numbering *numbering, const struct trace_request *requests,
                      size_t count, uint32_t *numbers)
{
    while (numbering->count + count > numbering->capacity / 4 * 3)
        grow(numbering);
    for (size_t i = 0; i < count; i++) {
        if (i + LOOK_AHEAD < count) {
            size_t at = home(numbering, requests[i + LOOK_AHEAD].key);

            /* A search often runs on into the next cache line. */
            __builtin_prefetch(&numbering->slots[at]);
            __builtin_prefetch(&numbering->slots[(at + USUAL_RUN) & (numbering->capacity - 1)]);
        }

        struct numbering_slot *slot = find(numbering, requests[i].key);

        if (!slot->successor)
            *slot = (struct numbering_slot){requests[i].key, ++numbering->count};
        numbers[i] = slot->successor - 1;
    }
}

void numbering_clear(struct numbering *numbering)
{
    free(numbering->slots);
    *numbering = (struct numbering){0};
}
