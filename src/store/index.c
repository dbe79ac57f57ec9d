#include "store/index.h"

#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/random.h"
#include "base/text.h"
#include "store/hash.h"
#include "store/home.h"

#include <errno.h>
#include <inttypes.h>
#include <sqlite3.h>
#include <stdio.h>
#include <string.h>

#define STRING(text) #text
#define EXPANDED(macro) STRING(macro)
#define PAGE_BYTES 4096

enum { LOG_FRAME_BYTES = PAGE_BYTES + 24, LISTING_ROW_BYTES = 64 };

/* Exclusive locking does without the shared-memory file. A power cut may lose the latest
 * transactions, and no more. */
static const char SETTINGS[] = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                               "PRAGMA temp_store = MEMORY; PRAGMA cache_size = -1024;"
                               "PRAGMA cell_size_check = ON; PRAGMA secure_delete = OFF;"
                               "PRAGMA journal_size_limit = 0;";

static const char LAYOUT[] =
    "PRAGMA page_size = " EXPANDED(PAGE_BYTES) "; PRAGMA auto_vacuum = INCREMENTAL;";

static const char SCHEMA[] =
    "BEGIN;"
    "CREATE TABLE objects (id INTEGER PRIMARY KEY, key, size, cached, used_at, media,"
    " uses, url, etag, modified, trusted, checked_at, seal);"
    "CREATE TABLE blocks (object, block, checksum, PRIMARY KEY (object, block)) WITHOUT ROWID;"
    "CREATE TABLE listings (id INTEGER PRIMARY KEY, url UNIQUE, seal, body);"
    "PRAGMA user_version = " EXPANDED(HOME_FORMAT) "; COMMIT;";

enum statement {
    BEGIN,
    COMMIT,
    PAGE_COUNT,
    PUT_OBJECT,
    GET_OBJECT,
    SET_USE,
    ADD_CACHED,
    DELETE_OBJECT,
    ALL_OBJECTS,
    PUT_BLOCK,
    DROP_BLOCKS,
    ALL_BLOCKS,
    PUT_LISTING,
    GET_LISTING,
    DELETE_LISTING,
    DELETE_OLDEST_LISTING,
    LISTING_BYTES,
    STATEMENTS,
};

static const char *const SQL[STATEMENTS] = {
    [BEGIN] = "BEGIN",
    [COMMIT] = "COMMIT",
    [PAGE_COUNT] = "PRAGMA page_count",
    [PUT_OBJECT] =
        "INSERT INTO objects VALUES (?1, ?2, ?3, 0, ?4, ?5, 1, ?10, ?11, ?6, ?7, ?8, ?9)",
    [GET_OBJECT] = "SELECT * FROM objects WHERE id = ?",
    [SET_USE] = "UPDATE objects SET used_at = ?2, checked_at = ?3, uses = ?4 WHERE id = ?1",
    [ADD_CACHED] = "UPDATE objects SET cached = cached + ?2 WHERE id = ?1",
    [DELETE_OBJECT] = "DELETE FROM objects WHERE id = ?",
    [ALL_OBJECTS] = "SELECT id, key, size, cached, used_at, media, uses FROM objects",
    [PUT_BLOCK] = "INSERT OR REPLACE INTO blocks VALUES (?, ?, ?)",
    [DROP_BLOCKS] = "DELETE FROM blocks WHERE object = ? AND block >= ? AND block < ?",
    [ALL_BLOCKS] = "SELECT block, checksum FROM blocks WHERE object = ? ORDER BY block",
    [PUT_LISTING] = "INSERT INTO listings (seal, url, body) VALUES (?, ?, ?)",
    [GET_LISTING] = "SELECT seal, body FROM listings WHERE url = ?",
    [DELETE_LISTING] = "DELETE FROM listings WHERE url = ? RETURNING length(url), length(body)",
    [DELETE_OLDEST_LISTING] = ("DELETE FROM listings WHERE id = (SELECT min(id) FROM listings)"
                               " RETURNING length(url), length(body)"),
    [LISTING_BYTES] = "SELECT length(url), length(body) FROM listings",
};

struct index {
    sqlite3 *database;
    sqlite3_stmt *statements[STATEMENTS];
    struct index_limits limits;
    uint64_t cap, log_bytes, listing_bytes;
    int failure;
};

static int errno_of(int code)
{
    switch (code) {
    case SQLITE_CORRUPT:
    case SQLITE_NOTADB:
    case SQLITE_ERROR: /* our statements do not fit the schema */
        return -EBADMSG;
    case SQLITE_FULL:
        return -ENOSPC;
    default:
        return -EIO;
    }
}

static int check(struct index *index, int code)
{
    if (code == SQLITE_OK || code == SQLITE_DONE)
        return 0;
    if (!index->failure)
        log_warning("cache index: %s", sqlite3_errstr(code));
    index->failure = errno_of(code);
    return index->failure;
}

/* A statement with its first parameters bound to `numbers`. */
static sqlite3_stmt *bind(struct index *index, enum statement which, const uint64_t *numbers,
                          size_t count)
{
    for (size_t i = 0; i < count; i++)
        sqlite3_bind_int64(index->statements[which], (int)i + 1, (int64_t)numbers[i]);
    return index->statements[which];
}

#define BIND(index, which, ...)                                                                    \
    bind(index, which, (const uint64_t[]){__VA_ARGS__}, COUNT_OF(((uint64_t[]){__VA_ARGS__})))

static bool next_row(sqlite3_stmt *statement)
{
    return sqlite3_step(statement) == SQLITE_ROW;
}

static uint64_t column(sqlite3_stmt *statement, int number)
{
    return (uint64_t)sqlite3_column_int64(statement, number);
}

static int finish(struct index *index, sqlite3_stmt *statement)
{
    return check(index, sqlite3_reset(statement));
}

static int run(struct index *index, sqlite3_stmt *statement)
{
    sqlite3_step(statement);
    return finish(index, statement);
}

static int on_commit(void *context, sqlite3 *database, const char *name, int frames)
{
    struct index *index = context;

    (void)database;
    (void)name;
    index->log_bytes = (uint64_t)frames * LOG_FRAME_BYTES;
    return SQLITE_OK;
}

static int empty_log(struct index *index)
{
    int code =
        sqlite3_wal_checkpoint_v2(index->database, NULL, SQLITE_CHECKPOINT_TRUNCATE, NULL, NULL);

    if (code == SQLITE_OK)
        index->log_bytes = 0;
    return check(index, code);
}

/* No transaction starts on a full log, which is what bounds it. */
static int begin(struct index *index)
{
    if (!sqlite3_get_autocommit(index->database))
        return 0;
    int result = index->log_bytes > index->limits.log_bytes ? empty_log(index) : 0;
    return result ? result : run(index, index->statements[BEGIN]);
}

static int change(struct index *index, sqlite3_stmt *statement)
{
    int result = begin(index);

    return result ? result : run(index, statement);
}

int index_commit(struct index *index)
{
    return sqlite3_get_autocommit(index->database) ? 0 : run(index, index->statements[COMMIT]);
}

int index_last_failure(const struct index *index)
{
    return index->failure;
}

uint64_t index_size(struct index *index)
{
    sqlite3_stmt *statement = index->statements[PAGE_COUNT];
    uint64_t size = next_row(statement) ? column(statement, 0) * PAGE_BYTES : index->cap;

    finish(index, statement);
    return size;
}

void index_set_cap(struct index *index, uint64_t bytes)
{
    if (bytes == index->cap)
        return;
    char *sql = text_format("PRAGMA max_page_count = %" PRIu64, bytes / PAGE_BYTES);

    if (check(index, sqlite3_exec(index->database, sql, NULL, NULL, NULL)) == 0)
        index->cap = bytes;
    free(sql);
}

/* The database, a log just short of full, and on top a transaction that changes every page. */
uint64_t index_allowance(const struct index_limits *limits, uint64_t cap)
{
    return cap + limits->log_bytes + (cap / PAGE_BYTES + 2) * LOG_FRAME_BYTES;
}

/* The seal covers what decides which bytes a reader gets. */
static uint64_t seal_of(const struct object_record *record)
{
    uint64_t seal = random_mix(record->summary.id);

    seal = random_mix(seal + record->summary.size);
    seal = random_mix(seal + (uint64_t)record->modified);
    return hash_text(record->etag, hash_text(record->url, seal + record->trusted));
}

int index_put_object(struct index *index, const struct object_record *record)
{
    const struct object_summary *summary = &record->summary;
    sqlite3_stmt *statement =
        BIND(index, PUT_OBJECT, summary->id, summary->key, summary->size,
             (uint64_t)summary->used_at, summary->media, (uint64_t)record->modified,
             record->trusted, (uint64_t)record->checked_at, seal_of(record));

    sqlite3_bind_text(statement, 10, record->url, -1, SQLITE_STATIC);
    sqlite3_bind_text(statement, 11, record->etag, -1, SQLITE_STATIC);
    return change(index, statement);
}

static struct object_summary summary_of(sqlite3_stmt *statement)
{
    return (struct object_summary){
        .id = column(statement, 0),
        .key = column(statement, 1),
        .size = column(statement, 2),
        .cached = column(statement, 3),
        .used_at = (int64_t)column(statement, 4),
        .media = column(statement, 5),
        .uses = (uint32_t)column(statement, 6),
    };
}

int index_get_object(struct index *index, uint64_t id, struct object_record *record)
{
    sqlite3_stmt *statement = BIND(index, GET_OBJECT, id);
    bool found = next_row(statement);

    *record = (struct object_record){0};
    if (found) {
        record->summary = summary_of(statement);
        record->url = text_copy((const char *)sqlite3_column_text(statement, 7));
        record->etag = text_copy((const char *)sqlite3_column_text(statement, 8));
        record->modified = (int64_t)column(statement, 9);
        record->trusted = column(statement, 10);
        record->checked_at = (int64_t)column(statement, 11);
        found = record->url && record->etag && column(statement, 12) == seal_of(record);
    }
    int result = finish(index, statement);
    return result || found ? result : -ENOENT;
}

int index_set_use(struct index *index, const struct object_summary *summary, int64_t checked_at)
{
    return change(index, BIND(index, SET_USE, summary->id, (uint64_t)summary->used_at,
                              (uint64_t)checked_at, summary->uses));
}

int index_delete_object(struct index *index, uint64_t id)
{
    int result = change(index, BIND(index, DROP_BLOCKS, id, 0, INT64_MAX));

    return result ? result : change(index, BIND(index, DELETE_OBJECT, id));
}

int index_visit_objects(struct index *index, object_visit_fn *visit, void *context)
{
    sqlite3_stmt *statement = index->statements[ALL_OBJECTS];

    while (next_row(statement)) {
        struct object_summary summary = summary_of(statement);

        visit(context, &summary);
    }
    return finish(index, statement);
}

int index_put_block(struct index *index, uint64_t id, uint64_t block, uint64_t checksum,
                    uint64_t bytes)
{
    int result = change(index, BIND(index, PUT_BLOCK, id, block, checksum));

    return result ? result : change(index, BIND(index, ADD_CACHED, id, bytes));
}

int index_drop_blocks(struct index *index, uint64_t id, uint64_t first, uint64_t count,
                      uint64_t bytes)
{
    int result = change(index, BIND(index, DROP_BLOCKS, id, first, first + count));

    return result ? result : change(index, BIND(index, ADD_CACHED, id, -bytes));
}

int index_visit_blocks(struct index *index, uint64_t id, block_visit_fn *visit, void *context)
{
    sqlite3_stmt *statement = BIND(index, ALL_BLOCKS, id);

    while (next_row(statement))
        visit(context, column(statement, 0), column(statement, 1));
    return finish(index, statement);
}

/* The URL is stored twice, in the row and in the table's index. */
static uint64_t listing_weight(uint64_t url_length, uint64_t body_length)
{
    return 2 * url_length + body_length + LISTING_ROW_BYTES;
}

/* Runs a statement whose rows are the lengths of listings, and adds up their weights. */
static uint64_t weigh_listings(struct index *index, sqlite3_stmt *statement)
{
    uint64_t bytes = 0;

    while (next_row(statement))
        bytes += listing_weight(column(statement, 0), column(statement, 1));
    return finish(index, statement) == 0 ? bytes : 0;
}

static void make_listing_room(struct index *index, uint64_t bytes)
{
    while (index->listing_bytes + bytes > index->limits.listing_bytes) {
        uint64_t freed = weigh_listings(index, index->statements[DELETE_OLDEST_LISTING]);

        index->listing_bytes = freed ? excess(index->listing_bytes, freed) : 0;
    }
}

int index_put_listing(struct index *index, const char *url, const struct buffer *body)
{
    uint64_t weight = listing_weight(strlen(url), body->length);
    sqlite3_stmt *statement = index->statements[DELETE_LISTING];
    int result = begin(index);

    if (result < 0)
        return result;
    sqlite3_bind_text(statement, 1, url, -1, SQLITE_STATIC);
    index->listing_bytes = excess(index->listing_bytes, weigh_listings(index, statement));
    if (!body->length || weight > index->limits.listing_bytes)
        return 0;
    make_listing_room(index, weight);
    statement = BIND(index, PUT_LISTING, hash_bytes(body->bytes, body->length, hash_text(url, 0)));
    sqlite3_bind_text(statement, 2, url, -1, SQLITE_STATIC);
    sqlite3_bind_blob64(statement, 3, body->bytes, body->length, SQLITE_STATIC);
    result = change(index, statement);
    if (result == 0)
        index->listing_bytes += weight;
    return result;
}

int index_get_listing(struct index *index, const char *url, struct buffer *body)
{
    sqlite3_stmt *statement = index->statements[GET_LISTING];

    *body = (struct buffer){0};
    sqlite3_bind_text(statement, 1, url, -1, SQLITE_STATIC);
    if (next_row(statement)) {
        const void *bytes = sqlite3_column_blob(statement, 1);
        size_t length = (size_t)sqlite3_column_bytes(statement, 1);

        if (bytes && column(statement, 0) == hash_bytes(bytes, length, hash_text(url, 0)))
            buffer_append(body, bytes, length);
    }
    int result = finish(index, statement);
    return result || body->length ? result : -ENOENT;
}

int index_compact(struct index *index)
{
    int result = begin(index);

    if (result == 0) {
        make_listing_room(index, 0);
        result = check(
            index, sqlite3_exec(index->database, "PRAGMA incremental_vacuum", NULL, NULL, NULL));
    }
    if (result == 0)
        result = index_commit(index);
    return result ? result : empty_log(index);
}

static int keep_first_value(void *context, int count, char **values, char **names)
{
    (void)names;
    snprintf(context, 32, "%s", count > 0 && values[0] ? values[0] : "");
    return 0;
}

/* Returns a SQLite code. */
static int set_up(struct index *index, long format, bool verify)
{
    sqlite3 *database = index->database;
    char verdict[32] = "ok";
    int code = format == 0 ? sqlite3_exec(database, LAYOUT, NULL, NULL, NULL) : SQLITE_OK;

    if (code == SQLITE_OK)
        code = sqlite3_exec(database, SETTINGS, NULL, NULL, NULL);
    sqlite3_wal_hook(database, on_commit, index);
    if (code == SQLITE_OK && format == 0)
        code = sqlite3_exec(database, SCHEMA, NULL, NULL, NULL);
    if (code == SQLITE_OK && verify)
        code = sqlite3_exec(database, "PRAGMA quick_check(1)", keep_first_value, verdict, NULL);
    if (code == SQLITE_OK && strcmp(verdict, "ok") != 0)
        code = SQLITE_CORRUPT;
    for (int i = 0; i < STATEMENTS && code == SQLITE_OK; i++)
        code = sqlite3_prepare_v3(database, SQL[i], -1, SQLITE_PREPARE_PERSISTENT,
                                  &index->statements[i], NULL);
    return code;
}

int index_open(const char *path, const struct index_limits *limits, bool verify,
               struct index **opened, struct error *error)
{
    /* Further ahead than this, the number is damage and no format. */
    enum { NEWEST_CREDIBLE_FORMAT = 9999 };
    struct index *index = memory_new(struct index);
    char text[32] = "";
    int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX;
    int code = sqlite3_open_v2(path, &index->database, flags, NULL);

    index->limits = *limits;
    if (code == SQLITE_OK)
        code = sqlite3_exec(index->database, "PRAGMA locking_mode = EXCLUSIVE; PRAGMA user_version",
                            keep_first_value, text, NULL);
    long format = strtol(text, NULL, 10);
    if (code == SQLITE_OK && format > HOME_FORMAT && format <= NEWEST_CREDIBLE_FORMAT) {
        index_close(index);
        return error_set(error, -EPROTONOSUPPORT,
                         "its index is in a newer format (%ld; this larderfs reads %d): upgrade, "
                         "or choose another cache_dir",
                         format, HOME_FORMAT);
    }
    if (code == SQLITE_OK)
        code = format < 0 || format > HOME_FORMAT ? SQLITE_CORRUPT : set_up(index, format, verify);
    if (code != SQLITE_OK) {
        index_close(index);
        return error_set(error, errno_of(code), "cannot open its index: %s", sqlite3_errstr(code));
    }
    /* A log left by a crash is as long as any limit allowed then. */
    empty_log(index);
    index->listing_bytes = weigh_listings(index, index->statements[LISTING_BYTES]);
    *opened = index;
    return 0;
}

void index_close(struct index *index)
{
    for (int i = 0; i < STATEMENTS; i++)
        sqlite3_finalize(index->statements[i]);
    sqlite3_close(index->database);
    free(index);
}
