#include "origin/s3/bucket.h"

#include "base/clock.h"
#include "base/numbers.h"
#include "base/text.h"
#include "origin/attempt.h"
#include "origin/listing/bucket_page.h"
#include "origin/s3/bucket_url.h"
#include "origin/s3/signature.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define FIRST_REGION "us-east-1"

/* A request may meet a wrong region, and then a key that has expired. */
enum { MOST_RESIGNINGS = 2 };

/* The codes that do not mean what their status does. What says nothing about the object must not
 * count as a refusal or as its absence, which would take a cached copy away. */
static const struct meaning {
    const char *code;
    int verdict;
    bool blames_key;
} MEANINGS[] = {
    {"ExpiredToken", -EHOSTUNREACH, true},    {"TokenRefreshRequired", -EHOSTUNREACH, true},
    {"InvalidToken", -EHOSTUNREACH, true},    {"InvalidAccessKeyId", -EACCES, true},
    {"SignatureDoesNotMatch", -EACCES, true}, {"RequestTimeTooSkewed", -EHOSTUNREACH, false},
    {"NoSuchBucket", -EPROTO, false},         {"InvalidObjectState", -EPROTO, false},
    {"RequestTimeout", VERDICT_RETRY, false}, {"SlowDown", VERDICT_RETRY, false},
};

int bucket_open(struct bucket *bucket, uv_loop_t *loop, const struct s3_config *config,
                const struct address *address, struct error *error)
{
    struct profile profile = {0};
    int result = address->bucket ? profile_load(config, &profile, error) : 0;

    *bucket = (struct bucket){text_copy(address->bucket), .declared = address->bucket != NULL,
                              .at_aws = address->bucket && !profile.endpoint,
                              .region = text_copy(profile.region)};
    credentials_open(&bucket->credentials, loop, config, &profile);
    profile_clear(&profile);
    return result;
}

void bucket_close(struct bucket *bucket)
{
    credentials_close(&bucket->credentials);
    free(bucket->root);
    free(bucket->region);
}

bool bucket_is_private(const struct bucket *bucket)
{
    return bucket->credentials.key.id || bucket->credentials.command;
}

void bucket_set_root(struct bucket *bucket, const char *root)
{
    char *copy = text_copy(root);

    free(bucket->root);
    bucket->root = copy;
    bucket->hinted = true;
}

static const char *region_of(const struct bucket *bucket)
{
    return bucket->region ? bucket->region : FIRST_REGION;
}

static unsigned signing_of(const struct bucket *bucket)
{
    return bucket->moves + bucket->credentials.generation;
}

void bucket_aim(const struct bucket *bucket, struct attempt *attempt, const char *url)
{
    char *target = bucket->at_aws && bucket->region && text_starts_with(url, bucket->root)
                       ? bucket_url_in_region(url, bucket->region)
                       : text_copy(url);
    const char *method = attempt->call.method;

    attempt->signing = signing_of(bucket);
    curl_easy_setopt(attempt->transfer, CURLOPT_URL, target);
    curl_easy_setopt(attempt->transfer, CURLOPT_NETRC, (long)CURL_NETRC_IGNORED);
    if (bucket->credentials.key.id)
        signature_add(&bucket->credentials.key,
                      &(struct signed_request){method ? method : "GET", target, region_of(bucket),
                                               clock_wall_ms() / 1000},
                      &attempt->call.headers);
    free(target);
}

bool bucket_sends_excuse(const struct bucket *bucket, long status)
{
    return bucket->root && (status == 301 || status >= 400);
}

/* Returns whether the excuse is one of S3's, and then `error` has its code and message. */
static bool read_excuse(const struct attempt *attempt, struct bucket_page *page,
                        struct error *error)
{
    return bucket_page_parse(attempt->excuse.bytes, attempt->excuse.length, page, error) ==
               -EREMOTE &&
           page->code.length;
}

static struct meaning meaning_of(const struct bucket_page *page)
{
    for (size_t i = 0; page->code.length && i < COUNT_OF(MEANINGS); i++)
        if (strcmp(page->code.bytes, MEANINGS[i].code) == 0)
            return MEANINGS[i];
    return (struct meaning){0};
}

static void learn_region(struct bucket *bucket, const char *region)
{
    if (!region || !profile_is_region(region) || strcmp(region, region_of(bucket)) == 0)
        return;
    free(bucket->region);
    bucket->region = text_copy(region);
    bucket->moves++;
}

bool bucket_learn(struct bucket *bucket, struct attempt *attempt, long status)
{
    struct bucket_page page;
    struct error unused;

    bucket->hinted |= *reply_header(attempt->transfer, "x-amz-request-id") ||
                      *reply_header(attempt->transfer, "x-guploader-uploadid");
    if (!bucket->declared || status < 300 || status == 304)
        return false;
    const char *region = reply_header(attempt->transfer, "x-amz-bucket-region");

    read_excuse(attempt, &page, &unused);
    learn_region(bucket, *region ? region : page.region.bytes);
    bool again = attempt->request->resignings < MOST_RESIGNINGS &&
                 (attempt->signing != signing_of(bucket) ||
                  (meaning_of(&page).blames_key && credentials_renew(&bucket->credentials)));

    attempt->request->resignings += again;
    bucket_page_clear(&page);
    return again;
}

int bucket_explain(const struct bucket *bucket, struct attempt *attempt, long status, int verdict)
{
    struct bucket_page page;
    struct error cause;

    if (read_excuse(attempt, &page, &cause) && (verdict < 0 || verdict == VERDICT_RETRY)) {
        verdict = meaning_of(&page).code ? meaning_of(&page).verdict : verdict;
        error_format(&attempt->request->error, "HTTP %ld: %s", status, cause.text);
    }
    if (verdict < 0 && status != 404 && status < 500 && bucket->declared &&
        !bucket_is_private(bucket))
        error_format(&attempt->request->error, "%s (no AWS credentials were found)",
                     attempt->request->error.text);
    bucket_page_clear(&page);
    return verdict;
}
