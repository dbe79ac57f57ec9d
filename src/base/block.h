/* The unit in which files are fetched, checksummed, stored and evicted. Part of the cache format.
 */
#pragma once

#include "base/numbers.h"

#include <stddef.h>

#define BLOCK_BYTES (64 * KIB)

static inline uint64_t block_count(uint64_t file_size)
{
    return divide_up(file_size, BLOCK_BYTES);
}

/* Only a file's last block is short. */
static inline size_t block_length(uint64_t file_size, uint64_t block)
{
    return (size_t)MIN(BLOCK_BYTES, file_size - block * BLOCK_BYTES);
}
