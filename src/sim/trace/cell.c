#include "sim/trace/cell.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "store/hash.h"

#include <math.h>

enum { LONGEST_NUMBER = 40, GROUP = 3 };

struct row_cell cell_take_quoted(struct cell_cursor *cursor)
{
    struct span *rest = &cursor->rest;
    const char *start = ++rest->at;

    for (const char *quote; (quote = span_find(*rest, '"')) < rest->end;) {
        rest->at = quote + 1;
        if (span_skip(rest, "\""))
            continue;
        while (cursor->delimiter != ' ' && span_skip(rest, " "))
            continue;
        cursor->ended = span_is_empty(*rest);
        if (cursor->ended || span_skip(rest, (char[]){cursor->delimiter, '\0'}))
            return (struct row_cell){span_trim((struct span){start, quote}), .quoted = true};
    }
    cursor->ended = true;
    return (struct row_cell){{start, rest->end}, .quoted = true, .unclosed = true};
}

uint64_t cell_hash(struct row_cell cell)
{
    if (!cell.quoted || span_find(cell.text, '"') == cell.text.end)
        return hash_bytes(cell.text.at, span_length(cell.text), 0);

    char *plain = memory_zeroed(span_length(cell.text), 1);
    size_t length = 0;

    while (!span_is_empty(cell.text)) {
        plain[length++] = *cell.text.at;
        if (!span_skip(&cell.text, "\"\""))
            cell.text.at++;
    }

    uint64_t hash = hash_bytes(plain, length, 0);

    free(plain);
    return hash;
}

static struct span take_digits(struct span *rest)
{
    const char *start = rest->at;

    while (rest->at < rest->end && byte_is_digit(*rest->at))
        rest->at++;
    return (struct span){start, rest->at};
}

/* Whether nothing is left but a fraction that is zero. */
static bool ends_whole(struct span rest)
{
    if (span_skip(&rest, ".") || span_skip(&rest, ","))
        while (span_skip(&rest, "0"))
            continue;
    return span_is_empty(rest);
}

static bool read_grouped(struct span rest, const char *mark, uint64_t *number)
{
    struct span digits = take_digits(&rest);
    uint64_t group = 0;

    if (span_length(digits) > GROUP || !span_to_number(digits, number) || *digits.at == '0' ||
        !span_starts_with(rest, mark))
        return false;
    while (span_skip(&rest, mark)) {
        digits = take_digits(&rest);
        if (span_length(digits) != GROUP || !span_to_number(digits, &group) ||
            *number >= UINT64_MAX / 1000)
            return false;
        *number = *number * 1000 + group;
    }
    return ends_whole(rest);
}

static bool read_scientific(struct span text, uint64_t *number)
{
    char copy[LONGEST_NUMBER + 1] = "", *end = NULL;
    size_t length = span_length(text);

    for (size_t i = 0; i < length; i++)
        copy[i] = (char)(text.at[i] == ',' ? '.' : text.at[i]);
    if (!strpbrk(copy, "eE") || strspn(copy, "0123456789.eE+") != length)
        return false;

    double value = strtod(copy, &end);

    if (*end || value != floor(value) || value >= 0x1p63)
        return false;
    *number = (uint64_t)value;
    return true;
}

enum cell_number cell_to_whole(struct span text, char *decimal_mark, uint64_t *number)
{
    /* The last three are the no-break space, its narrow form and a curly apostrophe. */
    static const char *const marks[] = {",", ".", " ", "'", "\u00a0", "\u202f", "\u2019"};
    uint64_t thousands = 0;
    bool grouped = false;

    span_skip(&text, "+");
    if (span_length(text) > LONGEST_NUMBER)
        return CELL_NOT_WHOLE;
    for (size_t i = 0; i < COUNT_OF(marks) && !grouped; i++)
        grouped = read_grouped(text, marks[i], &thousands);

    struct span rest = text;
    bool plain = span_to_number(take_digits(&rest), number) && ends_whole(rest);

    if (!plain && !grouped)
        return read_scientific(text, number) ? CELL_WHOLE : CELL_NOT_WHOLE;
    if (plain && grouped && !*decimal_mark)
        return CELL_AMBIGUOUS;
    if (plain != grouped && (span_starts_with(rest, ".") || span_starts_with(rest, ",")))
        *decimal_mark = (*rest.at == '.') == plain ? '.' : ',';
    if (grouped && (!plain || *rest.at != *decimal_mark))
        *number = thousands;
    return CELL_WHOLE;
}
