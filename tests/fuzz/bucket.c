/* Whatever an S3 server sends, its keys make a folder that keeps the promises of a listing. */
#include "origin/listing/key_folder.h"
#include "tests/fuzz/check_listing.h"
#include "tests/fuzz/target.h"

#include <errno.h>

int LLVMFuzzerInitialize(int *count,
                         char ***arguments) /* NOLINT(readability-non-const-parameter) */
{
    (void)count;
    (void)arguments;
    listing_init();
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct bucket_page page;
    struct key_folder folder = {0};
    struct listing listing;
    struct error error = {""};
    int result = bucket_page_parse((const char *)data, size, &page, &error);

    assert(result == 0 || (*error.text && (result == -EREMOTE || result == -ENOTDIR ||
                                           result == -EBADMSG || result == -EFBIG)));
    assert(result < 0 || !page.next_name || page.next.length);
    for (size_t i = 0; result == 0 && i < page.count; i++) {
        size_t below = key_folder_add(&folder, &page.keys[i], 0);

        assert(below <= page.keys[i].key.length);
        if (below)
            key_folder_add(&folder, &page.keys[i], below);
    }
    key_folder_finish(&folder, "", &listing);
    check_listing(&listing);
    listing_clear(&listing);
    bucket_page_clear(&page);
    return 0;
}
