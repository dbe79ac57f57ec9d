#include "origin/listing/link_url.h"

#include "base/buffer.h"
#include "base/memory.h"
#include "base/text.h"
#include "origin/listing/listing.h"

#include <curl/curl.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

/* Escapes what a request line cannot hold, and leaves the escapes that are there. */
static void append_escaped(struct buffer *out, const char *text, size_t length)
{
    for (size_t i = 0; i < length; i++) {
        unsigned char byte = (unsigned char)text[i];
        char escape[sizeof("%FF")];

        if (byte > ' ' && byte < 0x7f)
            buffer_append(out, &byte, 1);
        else
            buffer_append(out, escape, (size_t)snprintf(escape, sizeof(escape), "%%%02X", byte));
    }
}

/* Whether `url` is the plain HTTP form of the HTTPS site of `base`, on the default ports. */
static bool is_plain_twin(const char *base, const char *url)
{
    const char *host = base + strlen("https://");
    size_t length = strcspn(host, "/") + 1;

    return !memchr(host, ':', length - 1) &&
           strncasecmp(host, url + strlen("http://"), length) == 0;
}

static char *keep_secure(const char *base, const char *url)
{
    bool plain = text_starts_with(url, "http://");

    if (strlen(url) >= LISTING_MAX_LINK || (!plain && !text_starts_with(url, "https://")))
        return NULL;
    if (!plain || !text_starts_with(base, "https://"))
        return text_copy(url);
    /* A server behind a TLS proxy writes http: links to itself. */
    return is_plain_twin(base, url) ? text_format("https%s", url + strlen("http")) : NULL;
}

char *link_url_resolve(const char *base, const char *link)
{
    size_t length = strcspn(link, "#");
    struct buffer escaped = {0};
    char *whole = NULL, *result = NULL;

    if (!length || length > LISTING_MAX_LINK)
        return NULL;
    CURLU *url = memory_require(curl_url());

    /* Some versions of libcurl drop the last segment before a bare query. */
    if (*link == '?')
        buffer_append(&escaped, base, strcspn(base, "?#"));
    append_escaped(&escaped, link, length);
    if (!curl_url_set(url, CURLUPART_URL, base, 0) &&
        !curl_url_set(url, CURLUPART_URL, escaped.bytes, 0) &&
        !curl_url_set(url, CURLUPART_USER, NULL, 0) &&
        !curl_url_set(url, CURLUPART_PASSWORD, NULL, 0) &&
        !curl_url_get(url, CURLUPART_URL, &whole, CURLU_NO_DEFAULT_PORT))
        result = keep_secure(base, whole);
    curl_free(whole);
    curl_url_cleanup(url);
    buffer_clear(&escaped);
    return result;
}

static bool has_parameter(const char *query, const char *parameter, size_t length)
{
    while (query && *query) {
        size_t own = strcspn(query, "&");

        if (own == length && memcmp(query, parameter, length) == 0)
            return true;
        query += own + (query[own] == '&');
    }
    return false;
}

char *link_url_query(const char *query, const char *known)
{
    struct buffer out = {0};

    if (strlen(query) > LISTING_MAX_LINK)
        return NULL;
    while (*query) {
        size_t length = strcspn(query, "&");

        if (length && !has_parameter(known, query, length)) {
            buffer_append(&out, out.length ? "&" : "?", 1);
            append_escaped(&out, query, length);
        }
        query += length + (query[length] == '&');
    }
    char *kept = out.length <= LISTING_MAX_LINK ? text_copy(out.bytes) : NULL;

    buffer_clear(&out);
    return kept;
}
