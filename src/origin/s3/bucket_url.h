/* From s3://BUCKET/PREFIX to the URLs of HTTP. No I/O but the reading of AWS's settings.
 *
 * A bucket's identity is an HTTP URL that names no region, so that a cache, a peer or a broadcast
 * means the same tree whatever has been learned of the region. */
#pragma once

#include "origin/address.h"
#include "origin/s3/profile.h"

/* Like address_parse(), but takes an s3:// URL too. `config` may have settings only for that. */
int bucket_url_parse(const char *text, const struct s3_config *config, struct address *address,
                     struct error *error);

/* The URL of a bucket's root, with its slash. `endpoint` is NULL for AWS, and `style` if the
 * profile has no addressing_style. The caller frees it. */
char *bucket_url_root(const char *name, const char *endpoint, const char *style);

/* One of AWS's URLs, at the host of that region. The caller frees it. */
char *bucket_url_in_region(const char *url, const char *region);
