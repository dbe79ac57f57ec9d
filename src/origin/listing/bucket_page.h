/* What an S3 server says in XML: a page of a bucket's keys, or an error. No I/O; any thread, after
 * listing_init(). */
#pragma once

#include "base/buffer.h"
#include "origin/listing/listing.h"

#define BUCKET_PAGE_MAX_BYTES ((size_t)32 * 1024 * 1024)

/* For a key, a token or any other value, as sent. S3 allows keys of 1,024 bytes. */
enum { BUCKET_PAGE_MAX_VALUE = 16384 };

struct bucket_key {
    struct buffer key; /* decoded, and may hold any byte; a common prefix ends in a slash */
    struct listing_entry facts; /* with no name or kind */
};

struct bucket_page {
    struct bucket_key *keys;
    size_t count, capacity;

    /* The parameter and value that ask for the next page. The first is NULL on the last page. */
    const char *next_name;
    struct buffer next;

    struct buffer code, message, region; /* of an error; each is empty if it was not given */
};

/* Whether the reply starts like a page of keys. */
bool bucket_page_is_listing(const char *body, size_t length);

/* Returns 0; -EREMOTE for an error document; -ENOTDIR for anything else that is no listing;
 * -EBADMSG or -EFBIG. bucket_page_clear() follows either way. */
int bucket_page_parse(const char *body, size_t length, struct bucket_page *page,
                      struct error *error);

void bucket_page_clear(struct bucket_page *page);
