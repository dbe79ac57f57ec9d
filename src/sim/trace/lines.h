/* The lines of a text trace: where they end, which format they have and how to show one. */
#pragma once

#include "base/error.h"
#include "sim/trace/reader.h"
#include "sim/trace/table.h"

struct line_parser {
    enum trace_format format; /* one of text, and not TRACE_AUTO */
    char newline;
    struct table table;
};

/* Sets up a parser for a trace that starts with `text`, in the format that reads most of its
 * lines. `whole` says that nothing follows it. */
int lines_detect(struct line_parser *parser, struct span text, bool whole,
                 const struct trace_options *options, struct error *error);

/* Drops what editors put around a line: a byte-order mark, carriage returns, DOS's Ctrl-Z. */
static inline struct span line_clean(struct span line)
{
    while (span_skip(&line, "\xef\xbb\xbf"))
        continue;
    while (line.at < line.end && (line.end[-1] == '\r' || line.end[-1] == '\x1a'))
        line.end--;
    return line;
}

/* Takes a cleaned line. */
static inline enum line_kind line_parse(struct line_parser *parser, struct span line,
                                        struct parsed_line *parsed)
{
    if (span_is_empty(span_trim(line)))
        return LINE_IGNORED;
    if (parser->format == TRACE_CSV)
        return table_parse(&parser->table, line, parsed);
    return parser->format == TRACE_SQUID ? squid_log_parse(line, parsed)
                                         : common_log_parse(line, parsed);
}

/* The start of a line for a message, up to anything that may be a query string or a password. It
 * still needs escaping, which the log does. */
void line_excerpt(struct span line, char out[static TRACE_EXCERPT_SIZE]);
