/* CSV and TSV: rows of time,id,size, or of the columns that a header names.
 *
 * A line is tried as a row first and as a header only if that fails. So rows cost nothing extra,
 * and files joined end to end may each have a header of their own. */
#pragma once

#include "sim/trace/formats.h"

enum table_role { TABLE_TIME, TABLE_ID, TABLE_SIZE, TABLE_ROLES };

struct table {
    char delimiter;
    char decimal_mark;               /* 0 until a size shows it */
    const char *chosen[TABLE_ROLES]; /* the user's name for a column, or NULL */
    bool numbered[TABLE_ROLES];      /* the user gave its position */
    size_t columns[TABLE_ROLES];     /* from 0; SIZE_MAX where there is none */
    size_t width;                    /* cells from here on must be empty */
    bool has_header, has_rows;
    bool awaits_header; /* one is known to come, so what is above it is a title, however it looks */
    /* Why a line above the rows seems to be a header but cannot be used; or NULL. */
    const char *doubt;
};

/* Each column is a name, a position from 1, or NULL. The strings must outlive the table. */
void table_init(struct table *table, char delimiter, const char *id_column,
                const char *size_column);

enum line_kind table_parse(struct table *table, struct span line, struct parsed_line *parsed);
