#include "base/memory.h"

#include "base/log.h"
#include "base/numbers.h"

void *memory_require(void *allocated)
{
    if (!allocated) {
        log_error("out of memory");
        abort();
    }
    return allocated;
}

void *memory_zeroed(size_t count, size_t size)
{
    return memory_require(calloc(MAX(count, 1), size));
}

void *memory_resize(void *memory, size_t count, size_t size)
{
    return memory_require(reallocarray(memory, MAX(count, 1), size));
}

void *memory_grow(void *array, size_t *capacity, size_t count, size_t size)
{
    if (array && count <= *capacity)
        return array;
    *capacity = MAX(MAX(count, 8), *capacity * 2);
    return memory_resize(array, *capacity, size);
}
