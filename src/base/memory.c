#include "base/memory.h"

#include "base/log.h"
#include "base/numbers.h"

#include <malloc.h>
#include <stdint.h>
#include <sys/mman.h>
#include <unistd.h>

void *memory_require(void *allocated)
{
    if (!allocated) {
        log_error("out of memory");
        abort();
    }
    return allocated;
}

/* A table of many megabytes is mostly page faults to fill, unless its pages are huge. */
static void *advise(void *memory, size_t bytes)
{
    enum { LEAST_HUGE_BYTES = 4 << 20 };

    if (bytes >= LEAST_HUGE_BYTES) {
        size_t lead = (uintptr_t)memory % (size_t)getpagesize();

        madvise((char *)memory - lead, lead + malloc_usable_size(memory), MADV_HUGEPAGE);
    }
    return memory;
}

void *memory_zeroed(size_t count, size_t size)
{
    return advise(memory_require(calloc(MAX(count, 1), size)), count * size);
}

void *memory_resize(void *memory, size_t count, size_t size)
{
    return advise(memory_require(reallocarray(memory, MAX(count, 1), size)), count * size);
}

void *memory_grow(void *array, size_t *capacity, size_t count, size_t size)
{
    if (array && count <= *capacity)
        return array;
    *capacity = MAX(MAX(count, 8), *capacity * 2);
    return memory_resize(array, *capacity, size);
}
