/* Large arrays that are visited at random. */
#pragma once

#include "base/memory.h"

/* As memory_zeroed(), but in huge pages where the system has them, since looking up small pages
 * costs as much as fetching the data. Release with free(). */
MEMORY_RESULT void *pages_zeroed(size_t count, size_t size);
