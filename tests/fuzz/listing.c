/* Whatever the reply, listing_parse() keeps the promises of its header.
 *
 * The settings are the status, the Content-Type and the Server. */
#include "tests/fuzz/check_listing.h"
#include "tests/fuzz/target.h"

#include <assert.h>
#include <errno.h>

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
