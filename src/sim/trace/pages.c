#include "sim/trace/pages.h"

#include "base/numbers.h"

#include <string.h>
#include <sys/mman.h>

#define HUGE_PAGE (2 * MIB)

void *pages_zeroed(size_t count, size_t size)
{
    uint64_t bytes = (uint64_t)count * size;

    if (bytes < HUGE_PAGE / 2 || bytes > SIZE_MAX - HUGE_PAGE)
        return memory_zeroed(count, size);

    size_t length = (size_t)round_up(bytes, HUGE_PAGE);
    void *pages = memory_require(aligned_alloc(HUGE_PAGE, length));

    madvise(pages, length, MADV_HUGEPAGE);
    return memset(pages, 0, length);
}
