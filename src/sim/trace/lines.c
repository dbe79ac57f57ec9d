#include "sim/trace/lines.h"

#include "base/numbers.h"

#include <errno.h>
#include <stdio.h>
#include <strings.h>

enum {
    SAMPLE_LINES = 1000,
    /* Any text may have a line of three words by chance, so one line in this many must be a row. */
    LEAST_ROW_SHARE = 4,
};

/* A tie goes to the first: commas and spaces also turn up inside the cells of other tables. */
static const struct {
    enum trace_format format;
    char delimiter;
} CANDIDATES[] = {
    {TRACE_COMMON, 0}, {TRACE_SQUID, 0}, {TRACE_CSV, '\t'}, {TRACE_CSV, ';'},
    {TRACE_CSV, '|'},  {TRACE_CSV, ','}, {TRACE_CSV, ' '},
};

struct sample {
    struct span lines[SAMPLE_LINES];
    size_t count;
};

struct fit {
    size_t understood; /* lines, counting a header */
    const char *doubt;
    char decimal_mark;
    bool titled; /* a lone line that reads as a row stands above the first header */
};

/* Where the first thing that may be secret starts, or the end. */
static const char *find_secret(struct span line)
{
    const char *word = line.at;

    for (const char *at = line.at; at < line.end; at++) {
        if (*at == '?' || (line.end - at >= 3 && strncasecmp(at, "%3f", 3) == 0))
            return at;
        /* The rest of a query whose start was lost with a broken line, or user:password@host. */
        if (*at == '=' || *at == '&' || *at == '@')
            return word;
        if (byte_is_blank(*at))
            word = at + 1;
    }
    return line.end;
}

void line_excerpt(struct span line, char out[static TRACE_EXCERPT_SIZE])
{
    size_t length = MIN((size_t)(find_secret(line) - line.at), TRACE_EXCERPT_SIZE - sizeof("..."));

    for (size_t i = 0; i < length; i++)
        out[i] = (char)(line.at[i] ? line.at[i] : '.');
    snprintf(out + length, sizeof("..."), "%s", length < span_length(line) ? "..." : "");
}

/* Old Macs end a line with a carriage return alone. */
static char find_newline(struct span text)
{
    size_t feeds = 0, returns = 0;

    for (const char *at = text.at; at < text.end; at++) {
        feeds += *at == '\n';
        returns += *at == '\r' && (at + 1 == text.end || (at[1] != '\n' && at[1] != '\r'));
    }
    return returns > feeds ? '\r' : '\n';
}

static void take_sample(struct sample *sample, struct span text, bool whole, char newline)
{
    sample->count = 0;
    while (!span_is_empty(text) && sample->count < SAMPLE_LINES) {
        const char *end = span_find(text, newline);
        struct span line = line_clean((struct span){text.at, end});

        if (!span_is_empty(span_trim(line)) && (end < text.end || whole || sample->count == 0))
            sample->lines[sample->count++] = line;
        text.at = end + (end < text.end);
    }
}

static struct fit try_parser(struct line_parser parser, const struct sample *sample, bool named)
{
    size_t understood = 0, malformed = 0, above_header = 0;

    for (size_t i = 0; i < sample->count; i++) {
        struct parsed_line parsed;
        enum line_kind kind = span_length(sample->lines[i]) > TRACE_MAX_LINE
                                  ? LINE_MALFORMED
                                  : line_parse(&parser, sample->lines[i], &parsed);

        understood += kind == LINE_REQUEST || kind == LINE_FILTERED;
        above_header += kind == LINE_REQUEST && !parser.table.has_header;
        malformed += kind == LINE_MALFORMED;
    }
    if (parser.format != TRACE_CSV)
        return (struct fit){.understood = understood};
    if (!named && !parser.table.has_header && understood * LEAST_ROW_SHARE < understood + malformed)
        understood = 0;
    /* Words such as "name" and "size" in prose are no header. */
    if (parser.table.delimiter == ' ' && understood == 0)
        return (struct fit){0};
    return (struct fit){understood + parser.table.has_header, parser.table.doubt,
                        parser.table.decimal_mark,
                        parser.table.has_header && above_header == 1 && understood > 1};
}

static int explain_no_fit(const struct sample *sample, const struct trace_options *options,
                          struct error *error)
{
    char first[TRACE_EXCERPT_SIZE];

    if (options->id_column || options->size_column)
        return error_set(error, -EINVAL,
                         "no header or row has the columns of --id-column and --size-column");
    if (span_find(sample->lines[0], '\0') < sample->lines[0].end)
        return error_set(error, -EINVAL,
                         "binary, but not like oracleGeneral (to read it as that, use "
                         "--input-format oracle-general)");
    line_excerpt(sample->lines[0], first);
    return error_set(error, -EINVAL,
                     "unknown format: not a web or Squid log, nor rows of time,id,size (for other "
                     "rows use --id-column and --size-column); it starts: %s",
                     first);
}

int lines_detect(struct line_parser *parser, struct span text, bool whole,
                 const struct trace_options *options, struct error *error)
{
    enum trace_format wanted =
        options->id_column || options->size_column ? TRACE_CSV : options->format;
    struct line_parser candidate = {wanted ? wanted : TRACE_CSV, find_newline(text), {0}};
    struct sample sample;
    struct fit best = {0};

    take_sample(&sample, text, whole, candidate.newline);
    table_init(&candidate.table, ',', options->id_column, options->size_column);
    *parser = candidate;
    for (size_t i = 0; i < COUNT_OF(CANDIDATES); i++) {
        if (wanted != TRACE_AUTO && wanted != CANDIDATES[i].format)
            continue;
        candidate.format = CANDIDATES[i].format;
        candidate.table.delimiter = CANDIDATES[i].delimiter;

        struct fit fit = try_parser(candidate, &sample, wanted != TRACE_AUTO);

        if (fit.understood > best.understood || (best.understood == 0 && fit.doubt)) {
            best = fit;
            *parser = candidate;
            parser->table.decimal_mark = fit.decimal_mark;
            parser->table.awaits_header = fit.titled;
        }
    }
    if (best.doubt)
        return error_set(error, -EINVAL, "%s", best.doubt);
    /* A format that the user names is believed, so that any amount of rubbish may come first. */
    if (best.understood == 0 && sample.count > 0 && options->format == TRACE_AUTO)
        return explain_no_fit(&sample, options, error);
    return 0;
}
