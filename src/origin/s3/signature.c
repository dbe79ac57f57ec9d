#include "origin/s3/signature.h"

#include "base/buffer.h"
#include "base/memory.h"
#include "base/text.h"
#include "origin/address.h"

#include <sodium.h>
#include <string.h>
#include <time.h>

#define EMPTY_HASH "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

enum { DIGEST_BYTES = crypto_hash_sha256_BYTES, HEX_BYTES = 2 * DIGEST_BYTES + 1 };

static void put(struct buffer *out, const char *text)
{
    buffer_append(out, text, strlen(text));
}

/* However it was encoded, all but RFC 3986's unreserved characters come out encoded. */
static void put_encoded(struct buffer *out, const char *text)
{
    char *decoded = url_decode(text), *encoded = url_child("", decoded, false);

    put(out, encoded);
    free(encoded);
    free(decoded);
}

static void put_path(struct buffer *out, char *path)
{
    while (path) {
        put_encoded(out, strsep(&path, "/"));
        put(out, path ? "/" : "");
    }
}

static int compare_texts(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

static void put_query(struct buffer *out, char *query)
{
    char **pairs = memory_zeroed(query ? strlen(query) + 1 : 1, sizeof(*pairs));
    size_t count = 0;

    for (char *value; (value = strsep(&query, "&"));) {
        struct buffer pair = {0};

        /* A space sorts before anything in a name, as the equals sign would not. */
        put_encoded(&pair, strsep(&value, "="));
        put(&pair, " ");
        put_encoded(&pair, value ? value : "");
        pairs[count++] = pair.bytes;
    }
    qsort(pairs, count, sizeof(*pairs), compare_texts);
    for (size_t i = 0; i < count; i++) {
        pairs[i][strcspn(pairs[i], " ")] = '=';
        put(out, i ? "&" : "");
        put(out, pairs[i]);
        free(pairs[i]);
    }
    free(pairs);
}

static void hmac(const void *key, size_t length, const char *text, uint8_t out[DIGEST_BYTES])
{
    crypto_auth_hmacsha256_state state;

    crypto_auth_hmacsha256_init(&state, key, length);
    crypto_auth_hmacsha256_update(&state, (const uint8_t *)text, strlen(text));
    crypto_auth_hmacsha256_final(&state, out);
}

/* The key is derived through each part of the scope in turn. */
static void sign(const char *secret, const char *scope, const char *text, char hex[HEX_BYTES])
{
    char *first = text_format("AWS4%s", secret), *parts = text_copy(scope), *rest = parts;
    uint8_t key[DIGEST_BYTES];

    hmac(first, strlen(first), strsep(&rest, "/"), key);
    while (rest)
        hmac(key, sizeof(key), strsep(&rest, "/"), key);
    hmac(key, sizeof(key), text, key);
    sodium_bin2hex(hex, HEX_BYTES, key, sizeof(key));
    sodium_memzero(first, strlen(first));
    free(first);
    free(parts);
}

/* Sends a header, and adds it to the canonical request and to the list of signed names. */
static void add_header(struct curl_slist **headers, struct buffer *canonical, struct buffer *names,
                       const char *name, const char *value)
{
    char *line = text_format("%s: %s", name, value);

    *headers = memory_require(curl_slist_append(*headers, line));
    put(canonical, name);
    put(canonical, ":");
    put(canonical, value);
    put(canonical, "\n");
    put(names, names->length ? ";" : "");
    put(names, name);
    free(line);
}

void signature_add(const struct access_key *key, const struct signed_request *request,
                   struct curl_slist **headers)
{
    const char *site = strstr(request->url, "://") + 3;
    char *host = text_format("%.*s", (int)strcspn(site, "/?"), site);
    char *path = text_copy(site + strlen(host)), *query = path;
    char stamp[32], hex[HEX_BYTES];
    uint8_t digest[DIGEST_BYTES];
    struct buffer canonical = {0}, names = {0};
    struct tm time;

    strftime(stamp, sizeof(stamp), "%Y%m%dT%H%M%SZ",
             gmtime_r(&(time_t){(time_t)request->time}, &time));
    put(&canonical, request->method);
    put(&canonical, *path == '/' ? "\n" : "\n/");
    put_path(&canonical, strsep(&query, "?"));
    put(&canonical, "\n");
    put_query(&canonical, query);
    put(&canonical, "\n");
    add_header(headers, &canonical, &names, "host", host);
    add_header(headers, &canonical, &names, "x-amz-content-sha256", EMPTY_HASH);
    add_header(headers, &canonical, &names, "x-amz-date", stamp);
    if (key->token)
        add_header(headers, &canonical, &names, "x-amz-security-token", key->token);
    put(&canonical, "\n");
    put(&canonical, names.bytes);
    put(&canonical, "\n" EMPTY_HASH);
    crypto_hash_sha256(digest, (const uint8_t *)canonical.bytes, canonical.length);

    char *scope = text_format("%.8s/%s/s3/aws4_request", stamp, request->region);
    char *text = text_format("AWS4-HMAC-SHA256\n%s\n%s\n%s", stamp, scope,
                             sodium_bin2hex(hex, sizeof(hex), digest, sizeof(digest)));

    sign(key->secret, scope, text, hex);
    char *line = text_format(
        "Authorization: AWS4-HMAC-SHA256 Credential=%s/%s, SignedHeaders=%s, Signature=%s", key->id,
        scope, names.bytes, hex);

    *headers = memory_require(curl_slist_append(*headers, line));
    free(line);
    free(text);
    free(scope);
    buffer_clear(&names);
    buffer_clear(&canonical);
    free(path);
    free(host);
}
