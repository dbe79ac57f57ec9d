/* What the index's connection (index.c), its tables (tables.c) and their repair (mend.c) share.
 * Private to src/store. */
#pragma once

#include "base/numbers.h"
#include "store/index.h"

#include <sqlite3.h>

/* How many columns of a row make up an object_summary. */
enum { SUMMARY_COLUMNS = 9 };

enum statement {
    BEGIN,
    COMMIT,
    PAGE_COUNT,
    PUT_OBJECT,
    GET_OBJECT,
    SET_USE,
    RENAME_OBJECT,
    ADD_CACHED,
    DELETE_OBJECT,
    ALL_OBJECTS,
    OBJECTS_UNDER,
    PINNED_OBJECTS,
    PUT_BLOCK,
    DROP_BLOCKS,
    ALL_BLOCKS,
    PUT_LISTING,
    GET_LISTING,
    DELETE_LISTING,
    DELETE_OLDEST_LISTING,
    LISTING_BYTES,
    ALL_LISTINGS,
    STATEMENTS,
};

struct index {
    sqlite3 *database;
    sqlite3_stmt *statements[STATEMENTS];
    struct index_limits limits;
    uint64_t cap, log_bytes, listing_bytes;
    int failure;
    uint64_t failures;
};

/* A statement with its first parameters bound to `numbers`. */
static inline sqlite3_stmt *statement_bind(struct index *index, enum statement which,
                                           const uint64_t *numbers, size_t count)
{
    for (size_t i = 0; i < count; i++)
        sqlite3_bind_int64(index->statements[which], (int)i + 1, (int64_t)numbers[i]);
    return index->statements[which];
}

#define BIND(index, which, ...)                                                                    \
    statement_bind(index, which, (const uint64_t[]){__VA_ARGS__},                                  \
                   COUNT_OF(((uint64_t[]){__VA_ARGS__})))

static inline bool next_row(sqlite3_stmt *statement)
{
    return sqlite3_step(statement) == SQLITE_ROW;
}

static inline uint64_t column(sqlite3_stmt *statement, int number)
{
    return (uint64_t)sqlite3_column_int64(statement, number);
}

/* Resets a statement, and returns how its last step went. */
int index_finish(struct index *index, sqlite3_stmt *statement);

int index_execute(struct index *index, const char *sql);

/* A seal covers what decides which bytes a reader gets. */
uint64_t index_seal_object(const struct object_record *record);
uint64_t index_seal_listing(const char *url, const void *body, size_t length);

/* Starts the transaction, unless it is under way. */
int index_begin(struct index *index);

/* Runs a statement within the transaction. */
int index_change(struct index *index, sqlite3_stmt *statement);

uint64_t index_weigh_listings(struct index *index, sqlite3_stmt *statement);
void index_make_listing_room(struct index *index, uint64_t bytes);
