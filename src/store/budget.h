/* The space budget: what the cache may still allocate.
 *
 * 1. Space is reserved before the write that uses it is queued.
 * 2. Space is released when the job that frees it is queued. One thread runs the jobs in order,
 *    so the disk never holds more than the budget did.
 * 3. The total exceeds the limit only after a start or a lowering of the limit, until it is
 * trimmed.
 *
 * Loop thread only. */
#pragma once

#include <stdint.h>

enum budget_use {
    BUDGET_FILES,
    BUDGET_STREAMS,
    BUDGET_PINNED,
    BUDGET_INDEX,
    BUDGET_SCRAPS,
    BUDGET_USES
};

struct budget {
    uint64_t limit;
    uint64_t grace; /* the excess that a trim under way will remove, so nobody else need */
    uint64_t unit;  /* the disk's allocation unit */
    uint64_t used[BUDGET_USES];
};

uint64_t budget_total(const struct budget *budget);

/* How much must be freed before `bytes` more fit. */
uint64_t budget_shortfall(const struct budget *budget, uint64_t bytes);

/* Returns 0, or -ENOSPC when the caller must evict first. */
int budget_reserve(struct budget *budget, enum budget_use use, uint64_t bytes);

/* Counts what is on the disk already, fit or not. */
void budget_assume(struct budget *budget, enum budget_use use, uint64_t bytes);

void budget_release(struct budget *budget, enum budget_use use, uint64_t bytes);

/* What the disk allocates, at most, for `cached` bytes of a file of `size`. */
uint64_t budget_charge(const struct budget *budget, uint64_t size, uint64_t cached);
