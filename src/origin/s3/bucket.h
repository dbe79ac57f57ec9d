/* What makes a server a bucket: where its root is, how requests are signed, and what its errors
 * mean. Every server has one, which is inert until it is declared by an s3:// URL or found by a
 * listing. Only a declared bucket is sent credentials. Loop thread only. */
#pragma once

#include "origin/address.h"
#include "origin/s3/credentials.h"

#include <curl/curl.h>

struct request;
struct attempt;

enum { BUCKET_MAX_EXCUSE = 16384 };

struct bucket {
    char *root;  /* the URL that keys are relative to; NULL unless the server is a bucket */
    bool hinted; /* the server has shown signs of being one */
    bool declared, at_aws;
    char *region;   /* or NULL */
    unsigned moves; /* how often that has changed */
    struct credentials credentials;
};

/* Both arguments must outlive the bucket. bucket_close() follows, also after a failure. */
int bucket_open(struct bucket *bucket, uv_loop_t *loop, const struct s3_config *config,
                const struct address *address, struct error *error);
void bucket_close(struct bucket *bucket);

bool bucket_is_private(const struct bucket *bucket);

/* `root` may be NULL. */
void bucket_set_root(struct bucket *bucket, const char *root);

/* The rest is for src/origin. */

/* Aims an attempt for the mounted site at `url`, or at that in the bucket's region, and signs it.
 */
void bucket_aim(const struct bucket *bucket, struct attempt *attempt, const char *url);

/* Whether the body of such a reply is an excuse: one that must be read before the reply is judged.
 */
bool bucket_sends_excuse(const struct bucket *bucket, long status);

/* Learns from a reply and its excuse. Returns whether the request is worth making again, for
 * another region or with another key. */
bool bucket_learn(struct bucket *bucket, struct attempt *attempt, long status);

/* Amends the verdict on a reply with an excuse, and words it in S3's own terms. */
int bucket_explain(const struct bucket *bucket, struct attempt *attempt, long status, int verdict);
