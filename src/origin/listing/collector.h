/* Gathers what a format's parser finds into a listing: vets names, merges duplicates, sorts.
 *
 * The first failure sticks, and later entries are dropped, so a parser's callbacks need not pass
 * errors up. Names and links are given as they stand in the page_text. */
#pragma once

#include "origin/listing/link.h"
#include "origin/listing/listing.h"

/* An entry of which nothing is known yet. */
#define BLANK_ENTRY ((struct listing_entry){.size = LISTING_UNKNOWN_SIZE})

struct collector {
    const char *format; /* the parser sets it */
    int status;         /* 0, or the first failure */
    struct error *error;
    const struct listing_page *page;
    struct link_resolver links;
    char *base;   /* the URL of a base tag, or NULL */
    char *next;   /* as in struct listing */
    bool anchors; /* the entries come from HTML, where a file may have a link with a slash too */
    struct listing_entry *entries;
    size_t count, capacity, skipped, elsewhere, link_bytes;
    struct buffer scratch;
};

void collector_init(struct collector *collector, const struct listing_page *page,
                    struct error *error);

__attribute__((format(printf, 3, 4))) void collector_fail(struct collector *collector, int code,
                                                          const char *format, ...);

void collector_set_base(struct collector *collector, struct span link);

/* Where `link` leads, with nothing added. */
enum link_target collector_resolve(struct collector *collector, struct span link,
                                   enum link_syntax syntax);

/* Adds the entry that `link` leads to, if it is in the folder. `facts` has all but the name. */
enum link_target collector_add_link(struct collector *collector, struct span link,
                                    enum link_syntax syntax, struct listing_entry facts);

/* Likewise for a link in HTML, whose text is `label`. It may have a query, or lead elsewhere. */
void collector_add_anchor(struct collector *collector, struct span link, struct span label,
                          struct listing_entry facts);

/* Notes a link to the next page, if it leads to this folder with another query. */
void collector_set_next(struct collector *collector, struct span link);

/* Adds a bare name, in which nothing is percent-encoded. */
void collector_add_name(struct collector *collector, struct span name, struct listing_entry facts);

/* Frees the collector, and returns its status. If that is 0, `listing` has the entries. */
int collector_finish(struct collector *collector, struct listing *listing);
