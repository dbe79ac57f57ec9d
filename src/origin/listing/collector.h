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
    struct link_resolver links;
    struct listing_entry *entries;
    size_t count, capacity, skipped;
    struct buffer scratch;
};

void collector_init(struct collector *collector, const char *url, struct error *error);

__attribute__((format(printf, 3, 4))) void collector_fail(struct collector *collector, int code,
                                                          const char *format, ...);

void collector_set_base(struct collector *collector, struct span link);

/* Adds the entry that `link` leads to, if it is in the folder. `facts` has all but the name. */
enum link_target collector_add_link(struct collector *collector, struct span link,
                                    enum link_syntax syntax, struct listing_entry facts);

/* Likewise for a bare name, in which nothing is percent-encoded. */
void collector_add_name(struct collector *collector, struct span name, struct listing_entry facts);

/* Frees the collector, and returns its status. If that is 0, `listing` has the entries. */
int collector_finish(struct collector *collector, struct listing *listing);
