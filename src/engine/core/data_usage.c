#include "engine/core/data_usage.h"

#include "base/wire.h"

#include <string.h>
#include <time.h>

/* Only a later period that has not been seen before starts from nothing. */
static bool enter_period(struct data_mark *marks, uint64_t period, uint64_t total)
{
    struct data_mark mark = {period, period > marks[0].period ? total : marks[0].total};
    size_t place = 0;

    while (place < DATA_USAGE_MARKS - 1 && marks[place].period != period)
        place++;
    if (marks[place].period == period)
        mark = marks[place];
    memmove(marks + 1, marks, place * sizeof(*marks));
    marks[0] = mark;
    return place > 0;
}

static int64_t midnight(int year, int month, int day)
{
    return mktime(&(struct tm){.tm_year = year, .tm_mon = month, .tm_mday = day, .tm_isdst = -1});
}

bool data_usage_set_time(struct data_usage *usage, int64_t now)
{
    struct tm date;

    if (now == usage->dated_at || !localtime_r(&(time_t){(time_t)now}, &date))
        return false;
    uint64_t month = (uint64_t)(date.tm_year + 1900) * 100 + (uint64_t)date.tm_mon + 1;
    bool new_month = enter_period(usage->marks[DATA_MONTH], month, usage->total);
    bool new_day =
        enter_period(usage->marks[DATA_DAY], month * 100 + (uint64_t)date.tm_mday, usage->total);

    if (new_day || !usage->dated_at) {
        usage->renews_at[DATA_DAY] = midnight(date.tm_year, date.tm_mon, date.tm_mday + 1);
        usage->renews_at[DATA_MONTH] = midnight(date.tm_year, date.tm_mon + 1, 1);
    }
    usage->dated_at = now;
    return new_day || new_month;
}

void data_usage_encode(const struct data_usage *usage, uint64_t more, struct buffer *out)
{
    wire_put(out, usage->total + more, 8);
    for (int period = 0; period < DATA_PERIODS; period++) {
        for (int i = 0; i < DATA_USAGE_MARKS; i++) {
            wire_put(out, usage->marks[period][i].period, 8);
            wire_put(out, usage->marks[period][i].total, 8);
        }
    }
}

void data_usage_decode(struct data_usage *usage, const struct buffer *bytes)
{
    struct wire wire = wire_open(bytes->bytes, bytes->length);
    struct data_usage saved = {.total = wire_take(&wire, 8)};

    for (int period = 0; period < DATA_PERIODS; period++) {
        for (int i = 0; i < DATA_USAGE_MARKS; i++) {
            saved.marks[period][i].period = wire_take(&wire, 8);
            saved.marks[period][i].total = wire_take(&wire, 8);
            wire.broken |= saved.marks[period][i].total > saved.total;
        }
    }
    if (!wire.broken)
        *usage = saved;
}
