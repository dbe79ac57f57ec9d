/* The cells of a row of CSV or TSV. */
#pragma once

#include "sim/trace/span.h"

struct cell_cursor {
    struct span rest;
    char delimiter; /* a space stands for any run of blanks */
    bool ended;
};

struct row_cell {
    struct span text; /* without the quotes and blanks around it; inner quotes are still doubled */
    bool quoted;
    bool unclosed; /* its quote never closes, so it has the rest of the line */
};

/* Reads a cell that starts with a quote at `cursor->rest.at`. */
struct row_cell cell_take_quoted(struct cell_cursor *cursor);

/* Takes the next cell. The cursor must not have ended. */
static inline struct row_cell cell_take(struct cell_cursor *cursor)
{
    struct span *rest = &cursor->rest;

    while (rest->at < rest->end && *rest->at == ' ')
        rest->at++;
    if (span_starts_with(*rest, "\""))
        return cell_take_quoted(cursor);

    struct span text = cursor->delimiter == ' '
                           ? span_take_word(rest)
                           : (struct span){rest->at, span_find(*rest, cursor->delimiter)};

    cursor->ended = text.end == rest->end;
    rest->at = text.end + !cursor->ended;
    return (struct row_cell){.text = span_trim(text)};
}

/* The same for a text whether or not it was quoted. */
uint64_t cell_hash(struct row_cell cell);

enum cell_number { CELL_WHOLE, CELL_NOT_WHOLE, CELL_AMBIGUOUS };

/* Reads a whole number as a spreadsheet may write it: 1497, 1497.0, 1,497, 1 497 or 1.497e+03.
 * `*decimal_mark` is what numbers have shown to be the file's, or 0 until one does. Without it,
 * 1.000 and 1,000 are ambiguous. */
enum cell_number cell_to_whole(struct span text, char *decimal_mark, uint64_t *number);
