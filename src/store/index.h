/* The SQLite index: objects, their blocks' checksums, and listings.
 *
 * 1. Changes gather in one transaction until index_commit().
 * 2. The files on disk never take more than index_allowance() of the cap.
 * 3. Nothing read back is trusted: records and listings carry a checksum, and one that fails it
 *    is absent.
 *
 * Calls block, and return 0 or a negative errno. One thread at a time. */
#pragma once

#include "base/buffer.h"
#include "base/error.h"
#include "store/record.h"

struct index;

struct index_limits {
    uint64_t log_bytes;     /* the write-ahead log is emptied when it passes this */
    uint64_t listing_bytes; /* the oldest listings go when together they pass this */
};

/* -EBADMSG if the file is damaged, which `verify` looks for throughout. */
int index_open(const char *path, const struct index_limits *limits, bool verify,
               struct index **opened, struct error *error);
void index_close(struct index *index);

/* 0 if no call has failed. Otherwise the index may disagree with the data files. */
int index_last_failure(const struct index *index);
uint64_t index_failures(const struct index *index);

int index_commit(struct index *index);

/* Commits, and gives back the space that deletions and the log have left unused. */
int index_compact(struct index *index);

/* The size of the database, uncommitted changes included. */
uint64_t index_size(struct index *index);

/* Changes that would take the database past `bytes` fail. */
void index_set_cap(struct index *index, uint64_t bytes);
void index_set_limits(struct index *index, const struct index_limits *limits);
uint64_t index_allowance(const struct index_limits *limits, uint64_t cap);

/* The record starts with no blocks. */
int index_put_object(struct index *index, const struct object_record *record);

/* The caller frees the record's strings. */
int index_get_object(struct index *index, uint64_t id, struct object_record *record);
int index_set_use(struct index *index, const struct object_summary *summary);
int index_rename_object(struct index *index, uint64_t id, uint64_t key, const char *url);
int index_delete_object(struct index *index, uint64_t id);
int index_visit_objects(struct index *index, object_visit_fn *visit, void *context);

/* The objects at or below `url`, which has no final slash; with NULL, the pinned ones. */
int index_find_objects(struct index *index, const char *url, object_found_fn *found, void *context);

int index_put_blocks(struct index *index, uint64_t id, uint64_t first, const uint64_t *checksums,
                     size_t count, uint64_t bytes);
int index_drop_blocks(struct index *index, uint64_t id, uint64_t first, uint64_t count,
                      uint64_t bytes);

/* In ascending order. */
int index_visit_blocks(struct index *index, uint64_t id, block_visit_fn *visit, void *context);

/* An empty `body` deletes the listing. */
int index_put_listing(struct index *index, const char *url, const struct buffer *body,
                      enum listing_rank rank);
int index_get_listing(struct index *index, const char *url, struct buffer *body,
                      enum listing_rank *rank);

/* Deletes the listings that fail their checksum. */
int index_check_listings(struct index *index, uint64_t *checked, uint64_t *damaged);

/* The bytes of an index that holds only what is pinned; empty if nothing is. */
int index_copy_pinned(struct index *index, struct buffer *image);
