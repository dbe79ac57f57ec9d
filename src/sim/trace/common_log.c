/* host ident user [time] "GET /path HTTP/1.1" 200 1234 "referrer" "agent"
 *
 * Only the request, the status and the size are read, so fields added at either end do no harm. */
#include "sim/trace/formats.h"
#include "store/hash.h"

/* What follows the first `] "`, or NULL. */
static const char *find_request(struct span line)
{
    while ((line.at = span_find(line, ']')) < line.end) {
        line.at++;
        line = span_trim(line);
        if (span_skip(&line, "\""))
            return line.at;
    }
    return NULL;
}

static bool is_escaped(const char *start, const char *quote)
{
    const char *at = quote;

    while (at > start && at[-1] == '\\')
        at--;
    return (quote - at) % 2 == 1;
}

/* Old servers log a quote in a request as it came, so the one that ends the request is the first
 * that a status and a size follow. Returns NULL if there is none. */
static const char *find_outcome(struct span rest, uint64_t *status, uint64_t *size)
{
    const char *start = rest.at;

    for (const char *quote; (quote = span_find(rest, '"')) < rest.end;) {
        rest.at = quote + 1;
        if (span_is_empty(rest) || !byte_is_blank(*rest.at) || is_escaped(start, quote))
            continue;

        struct span after = rest, code = span_take_word(&after), bytes = span_take_word(&after);

        *size = 0;
        if (span_length(code) == 3 && span_to_number(code, status) &&
            (span_equals(bytes, "-") || span_to_number(bytes, size)))
            return quote;
    }
    return NULL;
}

/* A request may lack its protocol, and have spaces in its target. */
static struct span without_protocol(struct span target)
{
    const char *space = memrchr(target.at, ' ', span_length(target));

    if (space && span_starts_with((struct span){space, target.end}, " HTTP/"))
        target.end = space;
    return span_trim(target);
}

/* Apache's vhost_combined starts with "site:port", and one path on two sites is two objects.
 * Returns 0 for any other line. */
static uint64_t hash_site(struct span line)
{
    struct span site = span_take_word(&line);
    const char *colon = span_find(site, ':');
    uint64_t port = 0;

    if (colon == site.end || !span_to_number((struct span){colon + 1, site.end}, &port))
        return 0;
    for (int i = 0; i < 3; i++)
        if (span_starts_with(span_take_word(&line), "["))
            return 0;
    return span_starts_with(span_take_word(&line), "[")
               ? hash_bytes(site.at, (size_t)(colon - site.at), 0)
               : 0;
}

enum line_kind common_log_parse(struct span line, struct parsed_line *parsed)
{
    struct span request = {find_request(line), line.end};
    uint64_t status = 0;

    if (!request.at)
        return line_fault(parsed, "no [time] \"request\"");
    request.end = find_outcome(request, &status, &parsed->request.size);
    if (!request.end)
        return line_fault(parsed, "no status and size after the request");
    if (status != 200 || !span_equals(span_take_word(&request), "GET"))
        return LINE_FILTERED;

    struct span target = without_protocol(request);

    if (span_is_empty(target))
        return line_fault(parsed, "no path in the request");
    parsed->request.key = hash_bytes(target.at, span_length(target), hash_site(line));
    return LINE_REQUEST;
}
