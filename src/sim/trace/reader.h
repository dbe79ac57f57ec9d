/* Reads a trace of any known format, compression and encoding, front to back and in bounded memory.
 *
 * The bytes may be anything. docs/traces.md has the formats and the limits. */
#pragma once

#include "sim/trace/input.h"
#include "sim/trace/request.h"

enum { TRACE_MAX_LINE = 64 * 1024, TRACE_EXCERPT_SIZE = 160 };

enum trace_format { TRACE_AUTO, TRACE_CSV, TRACE_COMMON, TRACE_SQUID, TRACE_ORACLE };

/* A zeroed struct detects everything. */
struct trace_options {
    enum trace_format format;
    const char *id_column, *size_column; /* a name, a position from 1, or NULL */
};

/* What became of the lines, or the records, so far. */
struct trace_tally {
    uint64_t requests;
    uint64_t filtered; /* not a GET with status 200 */
    uint64_t empty;    /* of size 0 */
    uint64_t skipped;  /* malformed */
    /* The first that was skipped, as "line 7 (no id): 12,,300". Not yet escaped. */
    char first_skipped[2 * TRACE_EXCERPT_SIZE];
};

struct trace_reader;

/* The formats' names by index, then NULL. */
const char *trace_format_name(size_t index);

/* Takes over `input`, even on failure. The options' strings must outlive the reader. */
int trace_reader_open(struct input *input, const struct trace_options *options,
                      struct trace_reader **opened, struct error *error);
void trace_reader_close(struct trace_reader *reader);

/* Returns how many requests it stored, 0 at the end, or a negative errno, after which the reader
 * can only be closed. A trace that ends without a single request is -ENODATA. */
ssize_t trace_reader_next(struct trace_reader *reader, struct trace_request *requests, size_t room,
                          struct error *error);

const struct trace_tally *trace_reader_tally(const struct trace_reader *reader);
