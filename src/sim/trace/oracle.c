/* Little-endian records: u32 time, u64 id, u32 size, and the i64 index of the next request. */
#include "sim/trace/formats.h"

#include <endian.h>

enum { ID_OFFSET = 4, SIZE_OFFSET = 12, NEXT_OFFSET = 16 };

static uint64_t load_64(const char *bytes)
{
    uint64_t value = 0;

    memcpy(&value, bytes, sizeof(value));
    return le64toh(value);
}

struct trace_request oracle_parse(const char record[static ORACLE_RECORD])
{
    return (struct trace_request){load_64(record + ID_OFFSET),
                                  load_64(record + SIZE_OFFSET) & UINT32_MAX};
}

/* The format has no signature, but `next` is an index or a mark for "never". No text has such
 * bytes, in any encoding. */
bool oracle_detect(struct span sample)
{
    bool sized = false;

    for (; span_length(sample) >= ORACLE_RECORD; sample.at += ORACLE_RECORD) {
        uint64_t next = load_64(sample.at + NEXT_OFFSET);

        if (next >> 40 != 0 && next != INT64_MAX && next < UINT64_MAX - 1)
            return false;
        sized |= oracle_parse(sample.at).size > 0;
    }
    return sized;
}
