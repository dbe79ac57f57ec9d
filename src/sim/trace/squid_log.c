/* time elapsed client TCP_MISS/200 size GET url user hierarchy/peer type */
#include "sim/trace/formats.h"
#include "store/hash.h"

enum { TIME, ELAPSED, CLIENT, OUTCOME, SIZE, METHOD, URL, FIELDS };

enum line_kind squid_log_parse(struct span line, struct parsed_line *parsed)
{
    struct span fields[FIELDS];
    uint64_t status = 0;

    for (size_t i = 0; i < FIELDS; i++)
        fields[i] = span_take_word(&line);
    if (span_is_empty(fields[URL]))
        return line_fault(parsed, "too few fields");
    if (!byte_is_digit(*fields[TIME].at))
        return line_fault(parsed, "no time");

    struct span code = {span_find(fields[OUTCOME], '/'), fields[OUTCOME].end};

    if (!span_skip(&code, "/") || !span_to_number(code, &status))
        return line_fault(parsed, "no RESULT/status");
    if (!span_to_number(fields[SIZE], &parsed->request.size))
        return line_fault(parsed, "the size is not a whole number");
    if (status != 200 || !span_equals(fields[METHOD], "GET"))
        return LINE_FILTERED;
    parsed->request.key = hash_bytes(fields[URL].at, span_length(fields[URL]), 0);
    return LINE_REQUEST;
}
