/* One request of a trace. Its time is its place in the trace. */
#pragma once

#include <stdint.h>

#define TRACE_MAX_SIZE (UINT64_C(1) << 48)

struct trace_request {
    uint64_t key;  /* the id if that is binary, or else its hash */
    uint64_t size; /* 1 to TRACE_MAX_SIZE */
};
