#include "base/buffer.h"
#include "base/numbers.h"
#include "base/random.h"
#include "base/text.h"
#include "sim/trace/cell.h"
#include "sim/trace/reader.h"
#include "tests/unit/runner.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <zstd.h>

#define LOG(request, outcome) "h - - [01/Jul/1995:00:00:01 -0400] \"" request "\" " outcome "\n"
#define SQUID(outcome, request) "1.5 20 h " outcome " " request " - HIER_NONE/- text/html\n"

enum { KEPT = 16 };

struct outcome {
    int result;
    struct error error;
    struct trace_tally tally;
    char requests[KEPT * 24]; /* the first few, as "a10 b20 a10 ": a letter an id, and the size */
};

static struct outcome read_bytes(const char *bytes, size_t length, struct trace_options options)
{
    struct outcome outcome = {0};
    struct trace_reader *reader = NULL;
    struct trace_request request;
    uint64_t keys[KEPT];

    outcome.result =
        trace_reader_open(input_from_memory(bytes, length), &options, &reader, &outcome.error);
    if (outcome.result < 0)
        return outcome;
    for (size_t i = 0;
         (outcome.result = (int)trace_reader_next(reader, &request, 1, &outcome.error)) > 0; i++) {
        size_t first = 0, used = strlen(outcome.requests);

        if (request.size == 0 || request.size > TRACE_MAX_SIZE)
            ck_abort_msg("a size of %" PRIu64, request.size);
        if (i >= KEPT)
            continue;
        for (keys[i] = request.key; keys[first] != request.key;)
            first++;
        snprintf(outcome.requests + used, sizeof(outcome.requests) - used, "%c%" PRIu64 " ",
                 (char)('a' + first), request.size);
    }
    outcome.tally = *trace_reader_tally(reader);
    trace_reader_close(reader);
    return outcome;
}

static struct outcome read_text(const char *text)
{
    return read_bytes(text, strlen(text), (struct trace_options){0});
}

static void assert_contains(const char *text, const char *part)
{
    ck_assert_msg(strstr(text, part), "\"%s\" lacks \"%s\"", text, part);
}

static const char *const SPELLINGS[] = {
    "1,x,10\n2,y,2000\n3,x,10",
    "1\tx\t10\r\n2\ty\t2000\r\n3\tx\t10\r\n\x1a",
    "1|x|10\r2|y|2000\r3|x|10\r",
    " 1  x 10 \n2 y 2000\n3 x   10\n",
    "\xef\xbb\xbfTIME;Id;Size\n1,5;x;10\n;;\n\n2,5;y;2.000\n3,5; x ;10,0;\n",
    "\"time\",\"id\",\"size\"\n1,\"x\"\"z\",\"10\"\n2,\"x,y\",\"2,000.0\"\n3,x\"z,1e1\n",
    ",Size (bytes),note,Object ID\n0,10,\"a, b\",x\n1,2000,,y\n2,10,c,x\n",
    "# time,url,bytes\n1,/x?a,10\n2,/x?b,2000\n3,/x?a,10\n",
    "id,url,size\nx,1,10\ny,1,2000\nx,2,10\n",
    "time,id,size\n1,x,10\n\xef\xbb\xbfsize,id\n2000,y\n10,x\n",
    "id\tsize\n#x\t10.000\n#y\t2000.000\n#x\t10\n",
    "time,id,size\n0.25,/a%2Cb%20c@1,10\n0.5,/a%2Cb%20c@2,2000\n1.75,/a%2Cb%20c@1,10\n",
    LOG("GET /x HTTP/1.0", "200 10") LOG("GET /x y", "200 2000") LOG("GET /x", "200 10"),
    LOG("GET /x\" HTTP/1.1", "200 10 \"-\" \"a\\\" 404 1 \"")
        LOG("GET /\\\" 404 1 HTTP/1.1", "200 2000") LOG("GET /x\" HTTP/2.0", "200 10"),
    "a:80 " LOG("GET /", "200 10") "b:80 " LOG("GET /", "200 2000") "a:443 " LOG("GET /", "200 10"),
    SQUID("TCP_MISS/200 10", "GET http://a/") SQUID("TCP_MISS/200 2000", "GET http://b/")
        SQUID("TCP_HIT/200 10", "GET http://a/"),
};

START_TEST(every_spelling_gives_the_same_requests)
{
    for (size_t i = 0; i < COUNT_OF(SPELLINGS); i++) {
        struct outcome outcome = read_text(SPELLINGS[i]);

        ck_assert_msg(outcome.result == 0 && outcome.tally.skipped == 0 &&
                          strcmp(outcome.requests, "a10 b2000 a10 ") == 0,
                      "%zu: %s%s%s", i, outcome.requests, outcome.error.text,
                      outcome.tally.first_skipped);
    }
}
END_TEST

START_TEST(sizes_are_read_as_spreadsheets_write_them)
{
    static const struct {
        const char *text;
        char mark;
        enum cell_number kind;
        uint64_t number;
    } cases[] = {
        {"1497.00", 0, CELL_WHOLE, 1497},   {"1,497", 0, CELL_WHOLE, 1497},
        {"1.497,0", 0, CELL_WHOLE, 1497},   {"1\u00a0497", 0, CELL_WHOLE, 1497},
        {"1.497E+03", 0, CELL_WHOLE, 1497}, {"1.000", '.', CELL_WHOLE, 1},
        {"1.000", ',', CELL_WHOLE, 1000},   {"1.000", 0, CELL_AMBIGUOUS, 0},
        {"1.5", 0, CELL_NOT_WHOLE, 0},      {"0.497", 0, CELL_NOT_WHOLE, 0},
        {"-5", 0, CELL_NOT_WHOLE, 0},       {"1e99", 0, CELL_NOT_WHOLE, 0},
        {"12 KB", 0, CELL_NOT_WHOLE, 0},    {"18446744073709551617", 0, CELL_NOT_WHOLE, 0},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct span text = {cases[i].text, strchr(cases[i].text, '\0')};
        char mark = cases[i].mark;
        uint64_t number = 0;

        ck_assert_msg(cell_to_whole(text, &mark, &number) == cases[i].kind, "%s", cases[i].text);
        if (cases[i].kind == CELL_WHOLE)
            ck_assert_uint_eq(number, cases[i].number);
    }
}
END_TEST

START_TEST(filtered_empty_and_malformed_lines_are_counted_apart)
{
    struct outcome outcome =
        read_text(LOG("GET /a", "200 10") LOG("POST /a", "200 10") LOG("GET /a", "304 -")
                      LOG("-", "408 0") LOG("GET /b", "200 -") "\nrubbish\n" LOG("GET /a", "200"));

    ck_assert_str_eq(outcome.requests, "a10 ");
    ck_assert_uint_eq(outcome.tally.filtered, 3);
    ck_assert_uint_eq(outcome.tally.empty, 1);
    ck_assert_uint_eq(outcome.tally.skipped, 2);
    ck_assert_str_eq(outcome.tally.first_skipped, "line 7 (no [time] \"request\"): rubbish");
}
END_TEST

START_TEST(a_bad_row_is_skipped_with_its_cause)
{
    static const char *const cases[][2] = {
        {"2,,5", "no id"},
        {"2,y", "too few columns"},
        {"2,y,5,6", "too many columns"},
        {"2,\"y,5", "quote is not closed"},
        {"Total,2,20", "no time"},
        {"#2,y,5", "a comment"},
        {"2,y,281474976710657", "over 256 TiB"},
        {"2,y,1.000", "units or thousands"},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char *text = text_format("1,x,10\n%s\n3,x,10\n", cases[i][0]);
        struct outcome outcome = read_text(text);

        ck_assert_str_eq(outcome.requests, "a10 a10 ");
        assert_contains(outcome.tally.first_skipped, cases[i][1]);
        free(text);
    }
}
END_TEST

START_TEST(no_message_shows_a_query_or_a_password)
{
    static const char *const lines[] = {
        "h [t] \"GET /a?secret HTTP",  "GET /a?b secret", "/a%3Fsecret",
        "secret&b=1 HTTP/1.1\" 200 5", "key=secret",      "GET http://me:secret@host/",
    };

    for (size_t i = 0; i < COUNT_OF(lines); i++) {
        char *text = text_format("%s\n" LOG("GET /a", "200 10"), lines[i]);
        struct outcome among = read_text(text), alone = read_text(lines[i]);

        ck_assert_uint_eq(among.tally.skipped, 1);
        ck_assert_ptr_null(strstr(among.tally.first_skipped, "secret"));
        ck_assert_int_lt(alone.result, 0);
        ck_assert_ptr_null(strstr(alone.error.text, "secret"));
        free(text);
    }
}
END_TEST

START_TEST(a_useless_or_ambiguous_file_is_refused_with_the_cause)
{
    static const char *const cases[][2] = {
        {"", "it is empty"},
        {"\n \n", "only blank lines"},
        {"time,id,size\n", "or a header"},
        {LOG("GET /a", "404 10"), "1 not a GET with status 200"},
        {"1,x,0\n", "1 of size 0"},
        {"time,id,size\n1,x,big\n", "line 2 (the size is not a whole number)"},
        {"1,x,10,5\n", "--id-column and --size-column"},
        {"time,size,thing\n1,10,5\n", "no id column"},
        {"time,id,cost\n1,x,5\n", "no size column"},
        {"url,path,size\n1,x,5\n", "could be the id"},
        {"<html>\n", "unknown format"},
        {"BZh91AY&SY", "bzip2 -dc"},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct outcome outcome = read_text(cases[i][0]);

        ck_assert_int_lt(outcome.result, 0);
        assert_contains(outcome.error.text, cases[i][1]);
    }
}
END_TEST

START_TEST(columns_can_be_chosen_by_name_or_position)
{
    static const char text[] = "Cost,id,Thing,size\n10,1,x,1\n20,1,y,1\n10,2,x,1\n";
    static const char *const choices[][2] = {{"thing", "COST"}, {"3", "1"}, {"thing", "1"}};

    for (size_t i = 0; i < COUNT_OF(choices); i++) {
        struct outcome outcome = read_bytes(
            text, strlen(text), (struct trace_options){TRACE_AUTO, choices[i][0], choices[i][1]});

        ck_assert_str_eq(outcome.requests, "a10 b20 a10 ");
        ck_assert_uint_eq(outcome.tally.skipped, 0);
    }
}
END_TEST

START_TEST(a_long_line_is_skipped_once_and_the_next_is_read)
{
    static const size_t lengths[] = {TRACE_MAX_LINE, TRACE_MAX_LINE + 1, INPUT_WINDOW - 7,
                                     3 * INPUT_WINDOW};

    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        char *text = text_format("1,x,10\n2,%0*d,20\n3,x,10\n", (int)lengths[i] - 5, 0);
        struct outcome outcome = read_text(text);

        ck_assert_str_eq(outcome.requests, i ? "a10 a10 " : "a10 b20 a10 ");
        ck_assert_uint_eq(outcome.tally.skipped, i > 0);
        free(text);
    }
}
END_TEST

START_TEST(binary_records_may_start_like_a_byte_order_mark_and_end_cut_off)
{
    static const char record[24] = "\xff\xfe\0\0"
                                   "objectid"
                                   "\x01\x02\0\0"
                                   "\xff\xff\xff\xff\xff\xff\xff\xff";
    char bytes[3 * sizeof(record)];

    for (size_t i = 0; i < 3; i++)
        memcpy(bytes + i * sizeof(record), record, sizeof(record));

    struct outcome outcome = read_bytes(bytes, sizeof(bytes) - 1, (struct trace_options){0});

    ck_assert_str_eq(outcome.requests, "a513 a513 ");
    assert_contains(outcome.tally.first_skipped, "after 23 of its 24 bytes");
}
END_TEST

START_TEST(zstd_that_is_cut_anywhere_is_an_error)
{
    char packed[256];
    size_t length = ZSTD_compress(packed, sizeof(packed), SPELLINGS[0], strlen(SPELLINGS[0]), 1);

    ck_assert_str_eq(read_bytes(packed, length, (struct trace_options){0}).requests,
                     "a10 b2000 a10 ");
    while (--length >= 4)
        assert_contains(read_bytes(packed, length, (struct trace_options){0}).error.text,
                        "cut off");
}
END_TEST

START_TEST(damaged_text_gives_requests_or_a_cause)
{
    static const char awkward[] = "\0\"\\,;\t \r\n[]#09e.\xff";
    struct random random = {1};

    for (int round = 0; round < 2000; round++) {
        const char *original = SPELLINGS[random_below(&random, COUNT_OF(SPELLINGS))];
        struct buffer text = {0};

        buffer_append(&text, original, 1 + random_below(&random, strlen(original)));
        for (uint64_t edits = random_below(&random, 6); edits > 0; edits--)
            text.bytes[random_below(&random, text.length)] =
                awkward[random_below(&random, sizeof(awkward))];

        struct outcome outcome = read_bytes(text.bytes, text.length, (struct trace_options){0});

        ck_assert(outcome.result == 0 ? outcome.tally.requests > 0 : *outcome.error.text != '\0');
        buffer_clear(&text);
    }
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        every_spelling_gives_the_same_requests,
        sizes_are_read_as_spreadsheets_write_them,
        filtered_empty_and_malformed_lines_are_counted_apart,
        a_bad_row_is_skipped_with_its_cause,
        no_message_shows_a_query_or_a_password,
        a_useless_or_ambiguous_file_is_refused_with_the_cause,
        columns_can_be_chosen_by_name_or_position,
        a_long_line_is_skipped_once_and_the_next_is_read,
        binary_records_may_start_like_a_byte_order_mark_and_end_cut_off,
        zstd_that_is_cut_anywhere_is_an_error,
        damaged_text_gives_requests_or_a_cause,
        NULL,
    };

    return runner_suite("trace reader", tests);
}
