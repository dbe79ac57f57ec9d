/* Gathers a listing that comes in pages, each of which names the next. Private to src/origin. */
#pragma once

#include "base/map.h"
#include "origin/address.h"
#include "origin/listing/listing.h"

#include <curl/curl.h>

enum { LIST_MAX_PAGES = 2000 };

/* A longer page would hold up every other transfer for more than a few milliseconds. */
enum { LIST_MOST_PARSED_ON_LOOP = 128 * 1024 };

/* Starts zeroed. */
struct list_pages {
    struct listing listing; /* of the pages so far */
    size_t count, bytes;
    char *folder; /* the first page's URL, which every page's links are relative to */
    char *next;   /* the URL to ask for, or NULL after the last page; may hold secrets */

    char *announced; /* the next page as the present reply's headers have it, or NULL */
    struct map seen; /* hashes of the URLs asked for */
};

void list_pages_read_headers(struct list_pages *pages, CURL *transfer);

/* Parses the page that came from `url`, adds its entries and sets `next`. Fails as
 * listing_parse() does, or with -EPROTO if the pages do not make one listing. Any thread. */
int list_pages_add(struct list_pages *pages, struct listing_page page, const char *url,
                   const struct address *home, struct error *error);

/* Returns 0 if the page at `url` may follow `count` others. `seen` has those that were admitted. */
int list_pages_admit(struct map *seen, size_t count, const char *url, struct error *error);

/* Leaves it zeroed. */
void list_pages_clear(struct list_pages *pages);
