/* The formats of traces, one file each. */
#pragma once

#include "sim/trace/request.h"
#include "sim/trace/span.h"

enum line_kind {
    LINE_REQUEST,  /* of any size, which the reader checks */
    LINE_FILTERED, /* well formed, but not a GET with status 200 */
    LINE_IGNORED,  /* a header or an empty row */
    LINE_MALFORMED,
};

struct parsed_line {
    struct trace_request request; /* of LINE_REQUEST */
    const char *fault;            /* of LINE_MALFORMED; a constant */
};

static inline enum line_kind line_fault(struct parsed_line *parsed, const char *fault)
{
    parsed->fault = fault;
    return LINE_MALFORMED;
}

/* Apache's and nginx's common and combined logs. */
enum line_kind common_log_parse(struct span line, struct parsed_line *parsed);

/* Squid's native access.log. */
enum line_kind squid_log_parse(struct span line, struct parsed_line *parsed);

/* libCacheSim's oracleGeneral. */
enum { ORACLE_RECORD = 24 };

bool oracle_detect(struct span sample);
struct trace_request oracle_parse(const char record[static ORACLE_RECORD]);
