/* The bytes that servers have sent, by day and by month of the local calendar. No I/O or clock.
 *
 * There is one total, which only grows, and a mark of where it stood when each period began. The
 * last few marks are kept, so a clock that jumps and comes back finds its period's count again,
 * with what was used meanwhile. */
#pragma once

#include "base/buffer.h"
#include "engine/core/config.h"

enum { DATA_USAGE_MARKS = 4 };

struct data_mark {
    uint64_t period; /* rises with the calendar; 0 for no mark */
    uint64_t total;
};

/* Starts zeroed. */
struct data_usage {
    uint64_t total;
    struct data_mark marks[DATA_PERIODS][DATA_USAGE_MARKS]; /* the present period's first */
    int64_t dated_at, renews_at[DATA_PERIODS];              /* seconds since 1970 */
};

/* Moves on to the periods that `now` lies in. Returns whether any is another than before. */
bool data_usage_set_time(struct data_usage *usage, int64_t now);

static inline uint64_t data_usage_in(const struct data_usage *usage, enum data_period period)
{
    return usage->total - usage->marks[period][0].total;
}

/* Always to the same length, and with `more` bytes than have been counted. */
void data_usage_encode(const struct data_usage *usage, uint64_t more, struct buffer *out);

/* Leaves `usage` alone if the bytes make no sense. */
void data_usage_decode(struct data_usage *usage, const struct buffer *bytes);
