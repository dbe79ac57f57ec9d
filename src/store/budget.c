#include "store/budget.h"

#include "base/block.h"

#include <assert.h>
#include <errno.h>

/* Upper estimates of the file system's own bookkeeping. */
enum { DIRECTORY_ENTRY_BYTES = 64, EXTENT_BYTES_PER_BLOCK = 128 };

uint64_t budget_total(const struct budget *budget)
{
    uint64_t total = 0;

    for (int use = 0; use < BUDGET_USES; use++)
        total += budget->used[use];
    return total;
}

uint64_t budget_shortfall(const struct budget *budget, uint64_t bytes)
{
    return excess(budget_total(budget) + bytes, budget->limit + budget->grace);
}

int budget_reserve(struct budget *budget, enum budget_use use, uint64_t bytes)
{
    if (budget_shortfall(budget, bytes))
        return -ENOSPC;
    budget_assume(budget, use, bytes);
    return 0;
}

void budget_assume(struct budget *budget, enum budget_use use, uint64_t bytes)
{
    budget->used[use] += bytes;
}

void budget_release(struct budget *budget, enum budget_use use, uint64_t bytes)
{
    assert(bytes <= budget->used[use]);
    budget->used[use] -= bytes;
}

uint64_t budget_charge(const struct budget *budget, uint64_t size, uint64_t cached)
{
    if (!cached)
        return 0;
    uint64_t units = cached / BLOCK_BYTES * round_up(BLOCK_BYTES, budget->unit) +
                     round_up(cached % BLOCK_BYTES, budget->unit);
    uint64_t extent_tree = size > BLOCK_BYTES ? budget->unit : 0;

    /* Where a unit is larger than a block, as on ZFS, each block may take a unit of its own, but a
     * file has no more units than its size needs. */
    return MIN(units, round_up(MAX(size, cached), budget->unit)) +
           cached / BLOCK_BYTES * EXTENT_BYTES_PER_BLOCK + extent_tree + DIRECTORY_ENTRY_BYTES;
}
