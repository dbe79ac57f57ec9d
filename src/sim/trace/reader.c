#include "sim/trace/reader.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "sim/trace/decoders.h"
#include "sim/trace/lines.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

enum { MAX_COMPRESSIONS = 2 };

static_assert(TRACE_MAX_LINE < INPUT_WINDOW / 2, "a window must hold any line, and its end");

/* Files that are worth a better answer than "unknown format". */
static const struct {
    size_t offset;
    const char *signature, *complaint;
} FOREIGN[] = {
    {0, "\xfd\x37zXZ", "compressed with xz (pipe it in through xz -dc)"},
    {4, "1AY&SY", "compressed with bzip2 (pipe it in through bzip2 -dc)"},
    {0, "\x04\x22\x4d\x18", "compressed with lz4 (pipe it in through lz4 -dc)"},
    {0, "\x1f\x9d\x90", "compressed with compress (pipe it in through gzip -dc)"},
    {0, "PK\x03\x04", "a zip archive or a spreadsheet (unpack it, or save it as CSV)"},
};

struct trace_reader {
    struct input *input;
    bool binary;
    struct line_parser parser;
    uint64_t line_number;
    bool in_long_line; /* whose start has been counted and dropped */
    struct trace_tally tally;
};

const char *trace_format_name(size_t index)
{
    static const char *const names[] = {
        [TRACE_AUTO] = "auto",
        [TRACE_CSV] = "csv",
        [TRACE_COMMON] = "common",
        [TRACE_SQUID] = "squid",
        [TRACE_ORACLE] = "oracle-general",
        NULL,
    };

    return names[index];
}

static struct span window_of(const struct trace_reader *reader)
{
    return (struct span){reader->input->at, reader->input->end};
}

static int decompress(struct trace_reader *reader, struct error *error)
{
    for (int layers = 0;; layers++) {
        int result = input_fill(reader->input, error);

        if (result < 0)
            return result;

        struct input *decoder = gzip_decoder(reader->input);

        if (!decoder && !(decoder = zstd_decoder(reader->input)))
            return 0;
        reader->input = decoder;
        if (layers == MAX_COMPRESSIONS)
            return error_set(error, -ELOOP, "compressed more than %d times over (unpack it first)",
                             MAX_COMPRESSIONS);
    }
}

static int refuse_foreign(const struct input *input, struct error *error)
{
    enum { TAR_SIGNATURE = 257 };

    for (size_t i = 0; i < COUNT_OF(FOREIGN); i++)
        if (input_has(input, FOREIGN[i].offset, FOREIGN[i].signature, strlen(FOREIGN[i].signature)))
            return error_set(error, -EINVAL, "%s", FOREIGN[i].complaint);
    if (input_has(input, TAR_SIGNATURE - 1, "\0ustar", 6))
        return error_set(error, -EINVAL, "a tar archive (pipe it in through tar -xOf)");
    return 0;
}

static int detect(struct trace_reader *reader, const struct trace_options *options,
                  struct error *error)
{
    int result = decompress(reader, error);

    if (result < 0)
        return result;
    if (input_length(reader->input) == 0)
        return error_set(error, -ENODATA, "no requests: it is empty");
    reader->binary = options->format == TRACE_ORACLE ||
                     (options->format == TRACE_AUTO && oracle_detect(window_of(reader)));
    if (reader->binary || (result = refuse_foreign(reader->input, error)) < 0)
        return result;

    struct input *decoder = unicode_decoder(reader->input);

    if (decoder) {
        reader->input = decoder;
        result = input_fill(decoder, error);
    }
    return result < 0 ? result
                      : lines_detect(&reader->parser, window_of(reader), reader->input->ended,
                                     options, error);
}

int trace_reader_open(struct input *input, const struct trace_options *options,
                      struct trace_reader **opened, struct error *error)
{
    struct trace_reader *reader = memory_new(struct trace_reader);

    reader->input = input;

    int result = detect(reader, options, error);

    if (result < 0)
        trace_reader_close(reader);
    else
        *opened = reader;
    return result;
}

void trace_reader_close(struct trace_reader *reader)
{
    if (reader)
        input_destroy(reader->input);
    free(reader);
}

const struct trace_tally *trace_reader_tally(const struct trace_reader *reader)
{
    return &reader->tally;
}

/* This and read_lines() return how many requests they stored, using only what the window holds. */
static size_t read_records(struct trace_reader *reader, struct trace_request *requests, size_t room)
{
    struct input *input = reader->input;
    struct trace_tally *tally = &reader->tally;
    struct span rest = window_of(reader);
    size_t count = 0;

    for (; count < room && span_length(rest) >= ORACLE_RECORD; rest.at += ORACLE_RECORD) {
        requests[count] = oracle_parse(rest.at);
        if (requests[count].size > 0)
            count++;
        else
            tally->empty++;
    }
    if (count < room && input->ended && !span_is_empty(rest)) {
        tally->skipped++;
        snprintf(tally->first_skipped, sizeof(tally->first_skipped),
                 "the last record, which is cut off after %zu of its %d bytes", span_length(rest),
                 ORACLE_RECORD);
        rest.at = rest.end;
    }
    input->at = rest.at;
    return count;
}

static void skip_line(struct trace_reader *reader, struct span line, const char *fault)
{
    char excerpt[TRACE_EXCERPT_SIZE];

    if (reader->tally.skipped++ > 0)
        return;
    line_excerpt(line, excerpt);
    snprintf(reader->tally.first_skipped, sizeof(reader->tally.first_skipped),
             "line %" PRIu64 " (%s): %s", reader->line_number, fault, excerpt);
}

/* Returns whether the line is a request. */
static bool read_line(struct trace_reader *reader, struct span line, struct trace_request *request)
{
    struct parsed_line parsed;
    enum line_kind kind = span_length(line) > TRACE_MAX_LINE
                              ? line_fault(&parsed, "longer than 64 KiB")
                              : line_parse(&reader->parser, line_clean(line), &parsed);

    reader->line_number++;
    if (kind == LINE_REQUEST && parsed.request.size > TRACE_MAX_SIZE)
        kind = line_fault(&parsed, "the size is over 256 TiB");
    if (kind == LINE_REQUEST && parsed.request.size > 0) {
        *request = parsed.request;
        return true;
    }
    if (kind == LINE_MALFORMED)
        skip_line(reader, line_clean(line), parsed.fault);
    reader->tally.empty += kind == LINE_REQUEST;
    reader->tally.filtered += kind == LINE_FILTERED;
    return false;
}

static size_t read_lines(struct trace_reader *reader, struct trace_request *requests, size_t room)
{
    struct span rest = window_of(reader);
    size_t count = 0;

    while (count < room && !span_is_empty(rest)) {
        struct span line = {rest.at, span_find(rest, reader->parser.newline)};
        bool open = line.end == rest.end;

        if (open && !reader->input->ended && span_length(line) <= TRACE_MAX_LINE)
            break;
        if (!reader->in_long_line)
            count += read_line(reader, line, &requests[count]);
        reader->in_long_line = open;
        rest.at = line.end + !open;
    }
    reader->input->at = rest.at;
    return count;
}

static int explain_no_requests(const struct trace_tally *tally, struct error *error)
{
    if (tally->filtered + tally->empty + tally->skipped == 0)
        return error_set(error, -ENODATA, "no requests: it has only blank lines or a header");
    error_format(error, "no usable requests");
    if (tally->filtered)
        error_format(error, "%s; %" PRIu64 " not a GET with status 200", error->text,
                     tally->filtered);
    if (tally->empty)
        error_format(error, "%s; %" PRIu64 " of size 0", error->text, tally->empty);
    if (tally->skipped)
        error_format(error, "%s; %" PRIu64 " malformed, the first being %s", error->text,
                     tally->skipped, tally->first_skipped);
    return -ENODATA;
}

ssize_t trace_reader_next(struct trace_reader *reader, struct trace_request *requests, size_t room,
                          struct error *error)
{
    assert(room > 0);
    for (;;) {
        size_t count = reader->binary ? read_records(reader, requests, room)
                                      : read_lines(reader, requests, room);

        reader->tally.requests += count;
        if (count > 0)
            return (ssize_t)count;
        if (reader->input->ended)
            return reader->tally.requests ? 0 : explain_no_requests(&reader->tally, error);

        int result = input_fill(reader->input, error);

        if (result < 0)
            return result;
    }
}
