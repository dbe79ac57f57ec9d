/* The index's rows: objects, blocks and listings. */
#include "base/random.h"
#include "base/text.h"
#include "store/hash.h"
#include "store/statements.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum { LISTING_ROW_BYTES = 64 };

uint64_t index_seal_object(const struct object_record *record)
{
    uint64_t seal = random_mix(record->summary.id);

    seal = random_mix(seal + record->summary.size);
    seal = random_mix(seal + (uint64_t)record->modified);
    return hash_text(record->etag, hash_text(record->url, seal + record->trusted));
}

uint64_t index_seal_listing(const char *url, const void *body, size_t length)
{
    return hash_bytes(body, length, hash_text(url, 0));
}

int index_put_object(struct index *index, const struct object_record *record)
{
    const struct object_summary *summary = &record->summary;
    sqlite3_stmt *statement = BIND(
        index, PUT_OBJECT, summary->id, summary->key, summary->size, (uint64_t)summary->used_at,
        summary->media, (uint64_t)record->modified, record->trusted, (uint64_t)summary->checked_at,
        index_seal_object(record), summary->pinned);

    sqlite3_bind_text(statement, 11, record->url, -1, SQLITE_STATIC);
    sqlite3_bind_text(statement, 12, record->etag, -1, SQLITE_STATIC);
    return index_change(index, statement);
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
        .pinned = column(statement, 7),
        .checked_at = (int64_t)column(statement, 8),
    };
}

static char *text_of(sqlite3_stmt *statement, int number)
{
    const unsigned char *text = sqlite3_column_text(statement, number);

    return text ? (char *)text : "";
}

/* The strings are the statement's. */
static struct object_record record_of(sqlite3_stmt *statement)
{
    return (struct object_record){summary_of(statement), text_of(statement, SUMMARY_COLUMNS),
                                  text_of(statement, SUMMARY_COLUMNS + 1),
                                  (int64_t)column(statement, SUMMARY_COLUMNS + 2),
                                  column(statement, SUMMARY_COLUMNS + 3)};
}

int index_get_object(struct index *index, uint64_t id, struct object_record *record)
{
    sqlite3_stmt *statement = BIND(index, GET_OBJECT, id);
    bool found = next_row(statement);

    *record = (struct object_record){0};
    if (found) {
        *record = record_of(statement);
        record->url = text_copy(record->url);
        record->etag = text_copy(record->etag);
        found = column(statement, SUMMARY_COLUMNS + 4) == index_seal_object(record);
    }
    int result = index_finish(index, statement);
    return result || found ? result : -ENOENT;
}

int index_set_use(struct index *index, const struct object_summary *summary)
{
    return index_change(index, BIND(index, SET_USE, summary->id, (uint64_t)summary->used_at,
                                    (uint64_t)summary->checked_at, summary->uses, summary->pinned));
}

int index_rename_object(struct index *index, uint64_t id, uint64_t key, const char *url)
{
    struct object_record record;
    int result = index_get_object(index, id, &record);

    free(record.url);
    record.url = text_copy(url);
    if (result == 0) {
        sqlite3_stmt *statement = BIND(index, RENAME_OBJECT, id, key, index_seal_object(&record));

        sqlite3_bind_text(statement, 4, url, -1, SQLITE_STATIC);
        result = index_change(index, statement);
    }
    free(record.url);
    free(record.etag);
    return result;
}

int index_delete_object(struct index *index, uint64_t id)
{
    int result = index_change(index, BIND(index, DROP_BLOCKS, id, 0, INT64_MAX));

    return result ? result : index_change(index, BIND(index, DELETE_OBJECT, id));
}

int index_visit_objects(struct index *index, object_visit_fn *visit, void *context)
{
    sqlite3_stmt *statement = index->statements[ALL_OBJECTS];

    while (next_row(statement)) {
        struct object_summary summary = summary_of(statement);

        visit(context, &summary);
    }
    return index_finish(index, statement);
}

int index_find_objects(struct index *index, const char *url, object_found_fn *found, void *context)
{
    sqlite3_stmt *statement = index->statements[url ? OBJECTS_UNDER : PINNED_OBJECTS];

    if (url)
        sqlite3_bind_text(statement, 1, url, -1, SQLITE_STATIC);
    while (next_row(statement)) {
        struct object_record record = record_of(statement);

        found(context, &record);
    }
    return index_finish(index, statement);
}

int index_put_blocks(struct index *index, uint64_t id, uint64_t first, const uint64_t *checksums,
                     size_t count, uint64_t bytes)
{
    int result = 0;

    for (size_t i = 0; i < count && result == 0; i++)
        result = index_change(index, BIND(index, PUT_BLOCK, id, first + i, checksums[i]));
    return result ? result : index_change(index, BIND(index, ADD_CACHED, id, bytes));
}

int index_drop_blocks(struct index *index, uint64_t id, uint64_t first, uint64_t count,
                      uint64_t bytes)
{
    int result = index_change(index, BIND(index, DROP_BLOCKS, id, first, first + count));

    return result ? result : index_change(index, BIND(index, ADD_CACHED, id, -bytes));
}

int index_visit_blocks(struct index *index, uint64_t id, block_visit_fn *visit, void *context)
{
    sqlite3_stmt *statement = BIND(index, ALL_BLOCKS, id);

    while (next_row(statement))
        visit(context, column(statement, 0), column(statement, 1));
    return index_finish(index, statement);
}

/* The URL is stored twice, in the row and in the table's index. */
static uint64_t listing_weight(uint64_t url_length, uint64_t body_length)
{
    return 2 * url_length + body_length + LISTING_ROW_BYTES;
}

/* Runs a statement whose rows are the lengths of listings, and adds up their weights. */
uint64_t index_weigh_listings(struct index *index, sqlite3_stmt *statement)
{
    uint64_t bytes = 0;

    while (next_row(statement))
        bytes += listing_weight(column(statement, 0), column(statement, 1));
    return index_finish(index, statement) == 0 ? bytes : 0;
}

void index_make_listing_room(struct index *index, uint64_t bytes)
{
    while (index->listing_bytes + bytes > index->limits.listing_bytes) {
        uint64_t freed = index_weigh_listings(index, index->statements[DELETE_OLDEST_LISTING]);

        if (!freed)
            break;
        index->listing_bytes = excess(index->listing_bytes, freed);
    }
}

int index_put_listing(struct index *index, const char *url, const struct buffer *body,
                      enum listing_rank rank)
{
    uint64_t weight = listing_weight(strlen(url), body->length);
    sqlite3_stmt *statement = index->statements[DELETE_LISTING];
    int result = index_begin(index);

    if (result < 0)
        return result;
    sqlite3_bind_text(statement, 1, url, -1, SQLITE_STATIC);
    index->listing_bytes = excess(index->listing_bytes, index_weigh_listings(index, statement));
    if (!body->length || (weight > index->limits.listing_bytes && rank != LISTING_HOLDS_PINNED))
        return 0;
    index_make_listing_room(index, weight);
    statement = BIND(index, PUT_LISTING, index_seal_listing(url, body->bytes, body->length), rank);
    sqlite3_bind_text(statement, 3, url, -1, SQLITE_STATIC);
    sqlite3_bind_blob64(statement, 4, body->bytes, body->length, SQLITE_STATIC);
    result = index_change(index, statement);
    if (result == 0)
        index->listing_bytes += weight;
    return result;
}

/* The body in a row that starts with seal and body; NULL if that fails its seal. */
static const void *sealed_body(sqlite3_stmt *statement, const char *url, size_t *length)
{
    const void *bytes = sqlite3_column_blob(statement, 1);

    *length = (size_t)sqlite3_column_bytes(statement, 1);
    return bytes && column(statement, 0) == index_seal_listing(url, bytes, *length) ? bytes : NULL;
}

int index_get_listing(struct index *index, const char *url, struct buffer *body,
                      enum listing_rank *rank)
{
    sqlite3_stmt *statement = index->statements[GET_LISTING];
    const void *bytes = NULL;
    size_t length = 0;

    *body = (struct buffer){0};
    sqlite3_bind_text(statement, 1, url, -1, SQLITE_STATIC);
    if (next_row(statement) && (bytes = sealed_body(statement, url, &length))) {
        buffer_append(body, bytes, length);
        *rank = (enum listing_rank)MIN(column(statement, 2), LISTING_HOLDS_PINNED);
    }
    int result = index_finish(index, statement);
    return result || body->length ? result : -ENOENT;
}

int index_check_listings(struct index *index, uint64_t *checked, uint64_t *damaged)
{
    sqlite3_stmt *statement = index->statements[ALL_LISTINGS];
    struct buffer urls = {0};
    size_t length = 0;

    for (; next_row(statement); ++*checked) {
        const char *url = (const char *)sqlite3_column_text(statement, 2);

        if (url && !sealed_body(statement, url, &length))
            buffer_append(&urls, url, strlen(url) + 1);
    }
    int result = index_finish(index, statement);
    for (size_t at = 0; at < urls.length && result == 0;
         at += strlen(urls.bytes + at) + 1, ++*damaged)
        result = index_put_listing(index, urls.bytes + at, &(struct buffer){0}, LISTING_PLAIN);
    buffer_clear(&urls);
    return result;
}
