#include "store/repair.h"

#include "base/block.h"
#include "store/blockfile.h"
#include "store/datafile.h"
#include "store/hash.h"
#include "store/statements.h"

#include <errno.h>

#define OBJECT_IS_SOUND(o)                                                                         \
    "object_is_sound(" o ".id, " o ".key, " o ".size, " o ".url, " o ".etag, " o ".modified, " o   \
    ".trusted, " o ".seal)"
#define LISTING_IS_SOUND(l) "listing_is_sound(" l ".url, " l ".body, " l ".seal)"
#define HAS_BLOCK(database, b)                                                                     \
    "EXISTS (SELECT 1 FROM " database ".blocks WHERE (object, block, checksum) = (" b              \
    ".object, " b ".block, " b ".checksum))"

/* clang-format off */

/* A sound row with another seal is a later object that has been given the same id. */
static const char FIND[] =
    "CREATE TEMP TABLE struck AS"
    " SELECT c.id, c.size, " OBJECT_IS_SOUND("m") " AS sealed"
    " FROM copy.objects c LEFT JOIN main.objects m USING (id)"
    " WHERE (NOT sealed OR m.seal = c.seal AND ("
    "   m.pinned IS NOT 1 OR c.cached = c.size AND m.cached IS NOT c.size OR EXISTS ("
    "    SELECT 1 FROM copy.blocks b WHERE b.object = c.id AND NOT " HAS_BLOCK("main", "b") ")))"
    "  AND " OBJECT_IS_SOUND("c") " AND has_data(c.id);"
    "CREATE TEMP TABLE lost AS"
    " SELECT id FROM copy.listings c WHERE NOT EXISTS ("
    "  SELECT 1 FROM main.listings m WHERE m.url = c.url AND " LISTING_IS_SOUND("m") ");"
    "SELECT 1 FROM struck UNION ALL SELECT 1 FROM lost"
    " UNION ALL SELECT 1 FROM copy.objects c WHERE NOT " OBJECT_IS_SOUND("c")
    " UNION ALL SELECT 1 FROM copy.listings c WHERE NOT " LISTING_IS_SOUND("c") " LIMIT 1";

/* Under a row that is not sealed, the blocks could be any object's. */
static const char REPAIR[] =
    "DELETE FROM main.objects AS m WHERE pinned AND NOT " OBJECT_IS_SOUND("m") ";"
    "REPLACE INTO main.objects SELECT * FROM copy.objects WHERE id IN (SELECT id FROM struck);"
    "DELETE FROM main.blocks WHERE object NOT IN (SELECT id FROM main.objects)"
    " OR object IN (SELECT id FROM struck WHERE NOT sealed);"
    "DELETE FROM main.blocks AS b WHERE EXISTS ("
    " SELECT 1 FROM struck s WHERE s.id = b.object AND NOT " HAS_BLOCK("copy", "b")
    "  AND NOT block_is_sound(s.id, s.size, b.block, b.checksum));"
    "INSERT OR IGNORE INTO main.blocks SELECT b.* FROM struck s JOIN copy.blocks b"
    " ON b.object = s.id WHERE CASE WHEN " HAS_BLOCK("main", "b") " THEN 0"
    "  ELSE block_is_sound(s.id, s.size, b.block, b.checksum) END;"
    "UPDATE main.objects SET cached = ("
    " SELECT coalesce(sum(min(65536, size - 65536 * block)), 0) FROM main.blocks WHERE object = id)"
    " WHERE id IN (SELECT id FROM struck);"
    "REINDEX main.listings;"
    "REPLACE INTO main.listings (url, rank, seal, body) SELECT url, rank, seal, body"
    " FROM copy.listings c WHERE id IN lost AND " LISTING_IS_SOUND("c");

/* clang-format on */

_Static_assert(BLOCK_BYTES == 65536, "as in REPAIR");

static uint64_t number_of(sqlite3_value *value)
{
    return (uint64_t)sqlite3_value_int64(value);
}

static char *text_of(sqlite3_value *value)
{
    const unsigned char *text = sqlite3_value_text(value);

    return text ? (char *)text : "";
}

static int folder_of(sqlite3_context *context)
{
    return *(const int *)sqlite3_user_data(context);
}

static void object_is_sound(sqlite3_context *context, int count, sqlite3_value **values)
{
    const struct object_record record = {{.id = number_of(values[0]), .size = number_of(values[2])},
                                         text_of(values[3]),
                                         text_of(values[4]),
                                         (int64_t)number_of(values[5]),
                                         number_of(values[6])};

    (void)count;
    sqlite3_result_int(context, number_of(values[1]) == hash_text(record.url, 0) &&
                                    number_of(values[7]) == index_seal_object(&record));
}

static void listing_is_sound(sqlite3_context *context, int count, sqlite3_value **values)
{
    const void *body = sqlite3_value_blob(values[1]);
    size_t length = (size_t)sqlite3_value_bytes(values[1]);

    (void)count;
    sqlite3_result_int(context, body && number_of(values[2]) ==
                                            index_seal_listing(text_of(values[0]), body, length));
}

static void has_data(sqlite3_context *context, int count, sqlite3_value **values)
{
    (void)count;
    sqlite3_result_int(context, !datafile_is_missing(folder_of(context), number_of(values[0])));
}

static void block_is_sound(sqlite3_context *context, int count, sqlite3_value **values)
{
    uint64_t id = number_of(values[0]), size = number_of(values[1]), block = number_of(values[2]);
    int file = block < block_count(size) ? datafile_open(folder_of(context), id) : -EINVAL;
    char byte = 0;

    (void)count;
    sqlite3_result_int(context, false);
    if (file < 0)
        return;
    struct blockfile *blocks = blockfile_create(id, size);

    blockfile_attach(blocks, file);
    blockfile_restore(blocks, block, number_of(values[3]));
    sqlite3_result_int(context, blockfile_read(blocks, block, 0, 1, &byte, NULL) == 0);
    blockfile_destroy(blocks);
}

/* With no `folder`, takes the functions away again. */
static void define_functions(sqlite3 *database, int *folder)
{
    static const struct {
        const char *name;
        int arguments;
        void (*function)(sqlite3_context *context, int count, sqlite3_value **values);
    } functions[] = {{"object_is_sound", 8, object_is_sound},
                     {"listing_is_sound", 3, listing_is_sound},
                     {"has_data", 1, has_data},
                     {"block_is_sound", 4, block_is_sound}};

    for (size_t i = 0; i < COUNT_OF(functions); i++)
        sqlite3_create_function(database, functions[i].name, functions[i].arguments,
                                SQLITE_UTF8 | SQLITE_DIRECTONLY, folder,
                                folder ? functions[i].function : NULL, NULL, NULL);
}

static int note_row(void *found, int count, char **values, char **names)
{
    (void)count;
    (void)values;
    (void)names;
    *(bool *)found = true;
    return 0;
}

static int repair(struct index *index)
{
    int result = index_begin(index);

    if (result == 0)
        result = index_execute(index, REPAIR);
    if (result == 0)
        result = index_commit(index);
    if (result < 0)
        sqlite3_exec(index->database, "ROLLBACK", NULL, NULL, NULL);
    return result < 0 ? result : 1;
}

int repair_pinned(struct index *index, const struct buffer *image, int folder)
{
    sqlite3 *database = index->database;
    sqlite3_int64 length = (sqlite3_int64)image->length;
    bool differs = false;
    int result = index_execute(index, "ATTACH ':memory:' AS copy");

    if (result < 0)
        return result;
    define_functions(database, &folder);
    /* The index has passed SQLite's own check, so what cannot be read is the copy. */
    if (sqlite3_deserialize(database, "copy", (unsigned char *)image->bytes, length, length,
                            SQLITE_DESERIALIZE_READONLY) != SQLITE_OK ||
        sqlite3_exec(database, FIND, note_row, &differs, NULL) != SQLITE_OK)
        result = 1;
    else if (differs)
        result = repair(index);
    sqlite3_exec(database, "DETACH copy; DROP TABLE IF EXISTS struck; DROP TABLE IF EXISTS lost",
                 NULL, NULL, NULL);
    define_functions(database, NULL);
    return result;
}
