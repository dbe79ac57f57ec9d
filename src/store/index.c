#include "store/index.h"

#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "store/cache_dir.h"
#include "store/statements.h"

#include <errno.h>
#include <inttypes.h>
#include <sqlite3.h>
#include <stdio.h>
#include <string.h>

#define STRING(text) #text
#define EXPANDED(macro) STRING(macro)
#define PAGE_BYTES 4096

enum { LOG_FRAME_BYTES = PAGE_BYTES + 24 };

/* Exclusive locking does without the shared-memory file. A power cut may lose the latest
 * transactions, and no more. */
static const char SETTINGS[] = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                               "PRAGMA temp_store = MEMORY; PRAGMA cache_size = -1024;"
                               "PRAGMA cell_size_check = ON; PRAGMA secure_delete = OFF;"
                               "PRAGMA journal_size_limit = 0;";

/* For the database called `name`. */
#define LAYOUT(name)                                                                               \
    "PRAGMA " name ".page_size = " EXPANDED(PAGE_BYTES) "; PRAGMA " name                           \
                                                        ".auto_vacuum = INCREMENTAL;"
#define SCHEMA(name)                                                                               \
    "BEGIN; CREATE TABLE " name                                                                    \
    ".objects (id INTEGER PRIMARY KEY, key, size, cached, used_at, media, uses,"                   \
    " pinned, checked_at, url, etag, modified, trusted, seal);"                                    \
    "CREATE TABLE " name                                                                           \
    ".blocks (object, block, checksum, PRIMARY KEY (object, block)) WITHOUT ROWID;"                \
    "CREATE TABLE " name ".listings (id INTEGER PRIMARY KEY, url UNIQUE, rank, seal, body);"       \
    "CREATE INDEX " name ".listings_by_rank ON listings (rank);"                                   \
    "PRAGMA " name ".user_version = " EXPANDED(CACHE_DIR_FORMAT) "; COMMIT;"

#define SUMMARY "id, key, size, cached, used_at, media, uses, pinned, checked_at"

static const char COPY_PINNED[] = LAYOUT("copy")
    SCHEMA("copy") "INSERT INTO copy.blocks SELECT blocks.* FROM main.objects CROSS JOIN "
                   "main.blocks ON object = id WHERE pinned;"
                   "INSERT INTO copy.listings SELECT * FROM main.listings WHERE rank = 2;"
                   "INSERT INTO copy.objects SELECT * FROM main.objects WHERE pinned;";

static const char *const SQL[STATEMENTS] = {
    [BEGIN] = "BEGIN",
    [COMMIT] = "COMMIT",
    [PAGE_COUNT] = "PRAGMA page_count",
    [PUT_OBJECT] =
        "INSERT INTO objects VALUES (?1, ?2, ?3, 0, ?4, ?5, 1, ?10, ?8, ?11, ?12, ?6, ?7, ?9)",
    [GET_OBJECT] = "SELECT * FROM objects WHERE id = ?",
    [SET_USE] =
        "UPDATE objects SET used_at = ?2, checked_at = ?3, uses = ?4, pinned = ?5 WHERE id = ?1",
    [RENAME_OBJECT] = "UPDATE objects SET key = ?2, seal = ?3, url = ?4 WHERE id = ?1",
    [ADD_CACHED] = "UPDATE objects SET cached = cached + ?2 WHERE id = ?1",
    [DELETE_OBJECT] = "DELETE FROM objects WHERE id = ?",
    [ALL_OBJECTS] = ("SELECT " SUMMARY " FROM objects"),
    [OBJECTS_UNDER] =
        "SELECT * FROM objects WHERE url = ?1 OR (url > ?1 || '/' AND url < ?1 || '0')",
    [PINNED_OBJECTS] = "SELECT * FROM objects WHERE pinned",
    [PUT_BLOCK] = "INSERT OR REPLACE INTO blocks VALUES (?, ?, ?)",
    [DROP_BLOCKS] = "DELETE FROM blocks WHERE object = ? AND block >= ? AND block < ?",
    [ALL_BLOCKS] = "SELECT block, checksum FROM blocks WHERE object = ? ORDER BY block",
    [PUT_LISTING] = "INSERT INTO listings (seal, rank, url, body) VALUES (?, ?, ?, ?)",
    [GET_LISTING] = "SELECT seal, body, rank FROM listings WHERE url = ?",
    [DELETE_LISTING] = "DELETE FROM listings WHERE url = ? RETURNING length(url), length(body)",
    [DELETE_OLDEST_LISTING] = ("DELETE FROM listings WHERE id = (SELECT id FROM listings WHERE "
                               "rank < 2 ORDER BY rank, id LIMIT 1)"
                               " RETURNING length(url), length(body)"),
    [LISTING_BYTES] = "SELECT length(url), length(body) FROM listings",
    [ALL_LISTINGS] = "SELECT seal, body, url FROM listings",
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
    index->failures++;
    index->failure = errno_of(code);
    return index->failure;
}

int index_finish(struct index *index, sqlite3_stmt *statement)
{
    return check(index, sqlite3_reset(statement));
}

int index_execute(struct index *index, const char *sql)
{
    return check(index, sqlite3_exec(index->database, sql, NULL, NULL, NULL));
}

static int run(struct index *index, sqlite3_stmt *statement)
{
    sqlite3_step(statement);
    return index_finish(index, statement);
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
int index_begin(struct index *index)
{
    if (!sqlite3_get_autocommit(index->database))
        return 0;
    int result = index->log_bytes > index->limits.log_bytes ? empty_log(index) : 0;
    return result ? result : run(index, index->statements[BEGIN]);
}

int index_change(struct index *index, sqlite3_stmt *statement)
{
    int result = index_begin(index);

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

uint64_t index_failures(const struct index *index)
{
    return index->failures;
}

uint64_t index_size(struct index *index)
{
    sqlite3_stmt *statement = index->statements[PAGE_COUNT];
    uint64_t size = next_row(statement) ? column(statement, 0) * PAGE_BYTES : index->cap;

    index_finish(index, statement);
    return size;
}

void index_set_cap(struct index *index, uint64_t bytes)
{
    if (bytes == index->cap)
        return;
    char *sql = text_format("PRAGMA max_page_count = %" PRIu64, bytes / PAGE_BYTES);

    if (index_execute(index, sql) == 0)
        index->cap = bytes;
    free(sql);
}

void index_set_limits(struct index *index, const struct index_limits *limits)
{
    index->limits = *limits;
}

/* The database, a log just short of full, and on top a transaction that changes every page. */
uint64_t index_allowance(const struct index_limits *limits, uint64_t cap)
{
    return cap + limits->log_bytes + (cap / PAGE_BYTES + 2) * LOG_FRAME_BYTES;
}

int index_copy_pinned(struct index *index, struct buffer *image)
{
    sqlite3 *database = index->database;
    sqlite3_int64 length = 0;
    int result = index_commit(index);

    if (result == 0)
        result = index_execute(index, "ATTACH ':memory:' AS copy");
    if (result < 0)
        return result;
    result = index_execute(index, COPY_PINNED);
    if (result == 0 && sqlite3_changes(database) > 0) {
        unsigned char *bytes = memory_require(sqlite3_serialize(database, "copy", &length, 0));

        buffer_append(image, bytes, (size_t)length);
        sqlite3_free(bytes);
    }
    index_commit(index);
    sqlite3_exec(database, "DETACH copy", NULL, NULL, NULL);
    return result;
}

int index_compact(struct index *index)
{
    int result = index_begin(index);

    if (result == 0) {
        index_make_listing_room(index, 0);
        result = index_execute(index, "PRAGMA incremental_vacuum");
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
    int code = format == 0 ? sqlite3_exec(database, LAYOUT("main"), NULL, NULL, NULL) : SQLITE_OK;

    if (code == SQLITE_OK)
        code = sqlite3_exec(database, SETTINGS, NULL, NULL, NULL);
    sqlite3_wal_hook(database, on_commit, index);
    if (code == SQLITE_OK && format == 0)
        code = sqlite3_exec(database, SCHEMA("main"), NULL, NULL, NULL);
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
    if (code == SQLITE_OK && format > CACHE_DIR_FORMAT && format <= NEWEST_CREDIBLE_FORMAT) {
        index_close(index);
        return error_set(error, -EPROTONOSUPPORT,
                         "its index is in a newer format (%ld; this larderfs reads %d): upgrade, "
                         "or choose another cache_dir",
                         format, CACHE_DIR_FORMAT);
    }
    if (code == SQLITE_OK)
        code = format < 0 || format > CACHE_DIR_FORMAT ? SQLITE_CORRUPT
                                                       : set_up(index, format, verify);
    if (code != SQLITE_OK) {
        index_close(index);
        return error_set(error, errno_of(code), "cannot open its index: %s", sqlite3_errstr(code));
    }
    /* A log left by a crash is as long as any limit allowed then. */
    empty_log(index);
    index->listing_bytes = index_weigh_listings(index, index->statements[LISTING_BYTES]);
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
