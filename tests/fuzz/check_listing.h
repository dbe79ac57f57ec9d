/* What every listing must be. */
#pragma once

#include "origin/listing/listing.h"

#include <assert.h>
#include <string.h>

static inline void check_entry(const struct listing_entry *entry, bool exact)
{
    size_t length = strlen(entry->name);

    assert(length >= 1 && length <= LISTING_MAX_NAME);
    assert(!strchr(entry->name, '/'));
    assert(strcmp(entry->name, ".") != 0 && strcmp(entry->name, "..") != 0);
    assert(entry->kind <= ENTRY_FOLDER);
    if (entry->size == LISTING_UNKNOWN_SIZE)
        assert(!exact || entry->kind != ENTRY_FILE);
    else
        assert(entry->size >= 0 && entry->kind == ENTRY_FILE);
}

static inline void check_listing(const struct listing *listing)
{
    assert(listing->format);
    for (size_t i = 0; i < listing->count; i++) {
        check_entry(&listing->entries[i], listing->exact);
        assert(i == 0 || strcmp(listing->entries[i - 1].name, listing->entries[i].name) < 0);
    }
}
