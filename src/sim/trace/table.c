#include "sim/trace/table.h"

#include "base/numbers.h"
#include "sim/trace/cell.h"
#include "store/hash.h"

#include <ctype.h>

#define NO_COLUMN SIZE_MAX

enum { LONGEST_NAME = 63 };

/* How surely a header's cell names a role. */
enum claim { CLAIM_NONE, CLAIM_LIKELY, CLAIM_SURE };

/* As simplify() leaves them, between spaces. */
static const struct {
    const char *sure, *likely;
} NAMES[] = {
    [TABLE_TIME] = {" time ", " timestamp ts "},
    [TABLE_ID] = {" id objid objectid ",
                  " object obj key item url uri path file filename name requesturi "},
    [TABLE_SIZE] = {" size objsize objectsize sizebytes sizeinbytes sizeb ",
                    " bytes length len filesize contentlength bytessent bodybytessent "},
};

struct header {
    size_t columns[TABLE_ROLES];
    enum claim claims[TABLE_ROLES];
    bool tied[TABLE_ROLES];
    size_t width, filled;
};

static void choose(struct table *table, enum table_role role, const char *column)
{
    uint64_t position = 0;

    if (!column)
        return;
    table->numbered[role] =
        span_to_number((struct span){column, strchr(column, '\0')}, &position) && position > 0;
    table->chosen[role] = table->numbered[role] ? NULL : column;
    table->columns[role] = table->numbered[role] ? (size_t)(position - 1) : NO_COLUMN;
    table->columns[TABLE_TIME] = table->width = NO_COLUMN;
}

void table_init(struct table *table, char delimiter, const char *id_column, const char *size_column)
{
    *table = (struct table){.delimiter = delimiter, .columns = {0, 1, 2}, .width = TABLE_ROLES};
    choose(table, TABLE_ID, id_column);
    choose(table, TABLE_SIZE, size_column);
}

/* Drops case, blanks and punctuation, so that "Object ID" equals "object_id", and puts a space at
 * each end. A name that is too long comes out as an empty one. */
static void simplify(struct span name, char out[static LONGEST_NAME + 3])
{
    size_t length = 0;

    out[length++] = ' ';
    for (const char *at = name.at; span_length(name) <= LONGEST_NAME && at < name.end; at++)
        if (isalnum((unsigned char)*at) || (unsigned char)*at >= 0x80)
            out[length++] = (char)tolower((unsigned char)*at);
    out[length++] = ' ';
    out[length] = '\0';
}

static enum claim claim_of(const struct table *table, enum table_role role, const char *name)
{
    const char *chosen = table->chosen[role];
    char wanted[LONGEST_NAME + 3];

    if (!chosen)
        return strstr(NAMES[role].sure, name)     ? CLAIM_SURE
               : strstr(NAMES[role].likely, name) ? CLAIM_LIKELY
                                                  : CLAIM_NONE;
    simplify((struct span){chosen, strchr(chosen, '\0')}, wanted);
    return strcmp(wanted, name) == 0 ? CLAIM_SURE : CLAIM_NONE;
}

static struct header read_header(const struct table *table, struct span line)
{
    struct header header = {.columns = {NO_COLUMN, NO_COLUMN, NO_COLUMN}};

    for (struct cell_cursor cursor = {line, table->delimiter, false}; !cursor.ended;) {
        struct span text = cell_take(&cursor).text;
        char name[LONGEST_NAME + 3];

        simplify(text, name);
        for (enum table_role role = 0; role < TABLE_ROLES && name[1] != ' '; role++) {
            enum claim claim = claim_of(table, role, name);

            if (claim == CLAIM_NONE || claim < header.claims[role] || table->numbered[role])
                continue;
            header.tied[role] = claim == header.claims[role];
            header.claims[role] = claim;
            header.columns[role] = header.width;
        }
        header.width++;
        header.filled += !span_is_empty(text);
    }
    for (enum table_role role = 0; role < TABLE_ROLES; role++)
        if (table->numbered[role])
            header.columns[role] = table->columns[role];
    return header;
}

/* NULL if the header says where the id and the size are. */
static const char *header_fault(const struct header *header)
{
    if (header->columns[TABLE_ID] == NO_COLUMN)
        return "the header names no id column (choose one with --id-column)";
    if (header->columns[TABLE_SIZE] == NO_COLUMN)
        return "the header names no size column (choose one with --size-column)";
    if (header->tied[TABLE_ID] || header->columns[TABLE_ID] == header->columns[TABLE_SIZE])
        return "the header has more than one column that could be the id (choose with --id-column)";
    if (header->tied[TABLE_SIZE])
        return "the header has more than one column that could be the size (choose with "
               "--size-column)";
    return NULL;
}

/* Judges a line that is no row. */
static enum line_kind try_header(struct table *table, struct span line)
{
    struct header header = read_header(table, line);
    const char *fault = header_fault(&header);
    bool named = header.claims[TABLE_ID] || header.claims[TABLE_SIZE];
    bool first = !table->has_header && !table->has_rows;

    if (header.filled == 0)
        return LINE_IGNORED;
    if (fault && named && first && header.filled > 1)
        table->doubt = fault;
    if (fault || header.filled < 2 || (!named && !first))
        return LINE_MALFORMED;
    memcpy(table->columns, header.columns, sizeof(header.columns));
    table->width = named ? header.width : NO_COLUMN;
    table->has_header = true;
    if (!table->has_rows)
        table->doubt = NULL;
    return LINE_IGNORED;
}

/* Times are not used, so any spelling will do. This only tells a row from a line of totals. */
static bool could_be_time(struct span text)
{
    for (const char *at = text.at; at < text.end; at++)
        if (byte_is_digit(*at))
            return true;
    return span_is_empty(text);
}

/* This and read_row() return NULL, or why the line is no row. */
static const char *read_size(struct table *table, struct row_cell cell, uint64_t *size)
{
    if (cell.unclosed)
        return "a quote is not closed";

    enum cell_number kind = span_to_number(cell.text, size)
                                ? CELL_WHOLE
                                : cell_to_whole(cell.text, &table->decimal_mark, size);

    if (kind == CELL_AMBIGUOUS)
        return "the size could be units or thousands; write it in digits alone";
    return kind == CELL_WHOLE ? NULL : "the size is not a whole number";
}

static const char *read_row(struct table *table, struct span line, struct trace_request *request)
{
    struct cell_cursor cursor = {line, table->delimiter, false};
    size_t column = 0;

    for (; !cursor.ended; column++) {
        struct row_cell cell = cell_take(&cursor);

        if (column == table->columns[TABLE_ID]) {
            if (span_is_empty(cell.text) || cell.unclosed)
                return cell.unclosed ? "a quote is not closed" : "no id";
            request->key = cell_hash(cell);
        } else if (column == table->columns[TABLE_SIZE]) {
            const char *fault = read_size(table, cell, &request->size);

            if (fault)
                return fault;
        } else if (column == table->columns[TABLE_TIME] && !could_be_time(cell.text)) {
            return "no time";
        } else if (column >= table->width && !span_is_empty(cell.text)) {
            return "too many columns";
        }
    }
    if (table->columns[TABLE_ID] == table->columns[TABLE_SIZE] ||
        column <= MAX(table->columns[TABLE_ID], table->columns[TABLE_SIZE]))
        return "too few columns";
    return NULL;
}

/* A short cut for the commonest row, time,id,size with nothing to trim or unquote. It takes only
 * rows that read_row() would read alike. */
static bool read_plain_row(const struct table *table, struct span line,
                           struct trace_request *request)
{
    if (table->columns[TABLE_ID] != 1 || table->columns[TABLE_SIZE] != 2 ||
        table->delimiter == ' ' || span_is_empty(line) || !byte_is_digit(*line.at))
        return false;

    struct span id = {span_find(line, table->delimiter), line.end};

    if (span_is_empty(id))
        return false;
    id.at++;
    id.end = span_find(id, table->delimiter);
    if (span_is_empty(id) || id.end == line.end || *id.at == '"' || byte_is_blank(*id.at) ||
        byte_is_blank(id.end[-1]))
        return false;
    request->key = hash_bytes(id.at, span_length(id), 0);
    return span_to_number((struct span){id.end + 1, line.end}, &request->size);
}

enum line_kind table_parse(struct table *table, struct span line, struct parsed_line *parsed)
{
    if (read_plain_row(table, line, &parsed->request))
        parsed->fault = NULL;
    else if (span_starts_with(line, "#") && table->columns[TABLE_ID] != 0) /* an id may start so */
        parsed->fault = "a comment";
    else
        parsed->fault = read_row(table, line, &parsed->request);
    if (!parsed->fault && table->awaits_header && !table->has_header)
        return line_fault(parsed, "above the header");
    if (parsed->fault)
        return try_header(table, line);
    table->has_rows = true;
    return LINE_REQUEST;
}
