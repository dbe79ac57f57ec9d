/* Whatever the reply, listing_parse() keeps the promises of its header.
 *
 * The settings are the status, the Content-Type and the Server. */
#include "origin/listing/listing.h"
#include "tests/fuzz/target.h"

#include <assert.h>
#include <errno.h>

static void check_entry(const struct listing_entry *entry, bool exact)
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

static void check_listing(const struct listing *listing)
{
    assert(listing->format);
    for (size_t i = 0; i < listing->count; i++) {
        check_entry(&listing->entries[i], listing->exact);
        assert(i == 0 || strcmp(listing->entries[i - 1].name, listing->entries[i].name) < 0);
    }
}

int LLVMFuzzerInitialize(int *count, char ***arguments)
{
    (void)count;
    (void)arguments;
    listing_init();
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct sample sample;
    struct listing listing;
    struct error error = {""};

    sample_split(&sample, data, size);

    struct listing_page page = {
        .url = "http://example.org/pub/",
        .multistatus = sample.settings[0] && strcmp(sample.settings[0], "207") == 0,
        .content_type = sample.settings[1],
        .server = sample.settings[2],
        .body = sample.bytes,
        .length = sample.length,
    };
    int result = listing_parse(&page, &listing, &error);

    if (result == 0) {
        check_listing(&listing);
        listing_clear(&listing);
    } else {
        assert(result == -ENOTDIR || result == -EBADMSG || result == -EFBIG || result == -EACCES);
        assert(*error.text);
    }
    return 0;
}
