/* AWS Signature Version 4, for S3 requests that have no body. No I/O.
 *
 * libcurl has a signer too, but its releases disagree on how a path and a query are encoded. */
#pragma once

#include "origin/s3/profile.h"

#include <curl/curl.h>
#include <stdint.h>

struct signed_request {
    const char *method, *url, *region;
    int64_t time; /* seconds since 1970 */
};

/* Appends the headers, Host among them, that sign the request. */
void signature_add(const struct access_key *key, const struct signed_request *request,
                   struct curl_slist **headers);
