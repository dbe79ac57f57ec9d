/* A radix sort, lowest digit first, that skips the digits in which all sizes agree. */
#include "policies/size_sort.h"

#include "base/memory.h"

#include <string.h>

enum { DIGIT_BITS = 11, DIGITS = 1 << DIGIT_BITS };

static void sort_by_digit(policy_handle *to, const policy_handle *from, size_t count,
                          const struct policy_object *objects, int shift)
{
    uint32_t starts[DIGITS + 1] = {0};

    for (size_t i = 0; i < count; i++)
        starts[(objects[from[i]].size >> shift) % DIGITS + 1]++;
    for (size_t digit = 1; digit < DIGITS; digit++)
        starts[digit] += starts[digit - 1];
    for (size_t i = 0; i < count; i++)
        to[starts[(objects[from[i]].size >> shift) % DIGITS]++] = from[i];
}

void size_sort(policy_handle *handles, size_t count, const struct policy_object *objects)
{
    policy_handle *sorted = memory_zeroed(count, sizeof(*sorted));
    uint64_t differing = 0;

    for (size_t i = 1; i < count; i++)
        differing |= objects[handles[i]].size ^ objects[handles[0]].size;
    for (int shift = 0; shift < 64; shift += DIGIT_BITS) {
        if ((differing >> shift) % DIGITS == 0)
            continue;
        sort_by_digit(sorted, handles, count, objects, shift);
        memcpy(handles, sorted, count * sizeof(*handles));
    }
    free(sorted);
}
