/* Lists a bucket with ListObjectsV2: a whole folder, or one page of all the keys below it. */
#pragma once

#include "origin/list.h"
#include "origin/listing/bucket_page.h"

struct bucket_list_order {
    const char *url;   /* the folder's */
    bool may_be_empty; /* otherwise a folder with no keys is not there */

    /* If the bucket's root is not known, it is looked for. This is the outcome if none is found. */
    int otherwise;
    const struct error *otherwise_error;
};

/* Gives the whole listing or none. Fails with -ENOTDIR if the server answers with anything else. */
struct request *bucket_list_folder(struct origin *origin, const struct bucket_list_order *order,
                                   list_done_fn *done, void *owner);

/* Every key starts with the folder's prefix, which has this length. `page` lasts for the call. */
typedef void bucket_page_fn(void *owner, int result, const struct bucket_page *page,
                            size_t prefix_length);

/* Of a bucket whose root is known. `after` is the page before, or NULL. */
struct request *bucket_list_flat(struct origin *origin, const char *url,
                                 const struct bucket_page *after, bucket_page_fn *done,
                                 void *owner);
