#include "origin/address.h"

#include "base/memory.h"
#include "base/text.h"
#include "origin/listing/link_url.h"

#include <curl/curl.h>
#include <errno.h>
#include <limits.h>
#include <string.h>

/* A part of the URL as a string to free(), or NULL. */
static char *get_part(CURLU *url, CURLUPart part, unsigned flags)
{
    char *value = NULL;

    if (curl_url_get(url, part, &value, flags) != CURLUE_OK)
        return NULL;
    char *copy = text_copy(value);
    curl_free(value);
    return copy;
}

/* Percent-encodes the spaces and non-ASCII bytes that people type after the host. */
static char *encode_typed(const char *text)
{
    const char *host = strstr(text, "://") + 3;
    const char *path = host + strcspn(host, "/?#");
    char *encoded = memory_zeroed(3 * strlen(text) + 1, 1);
    char *out = mempcpy(encoded, text, (size_t)(path - text));

    for (const unsigned char *in = (const unsigned char *)path; *in; in++) {
        if (*in == ' ' || *in >= 0x80)
            out += snprintf(out, 4, "%%%02X", *in);
        else
            *out++ = (char)*in;
    }
    return encoded;
}

int address_parse(const char *text, struct address *address, struct error *error)
{
    static const CURLUPart private_parts[] = {CURLUPART_USER, CURLUPART_PASSWORD, CURLUPART_QUERY,
                                              CURLUPART_FRAGMENT};

    *address = (struct address){0};
    if (strncasecmp(text, "http://", 7) != 0 && strncasecmp(text, "https://", 8) != 0)
        return error_set(error, -EINVAL, "bad URL: it must start with http://, https:// or s3://");
    if (strlen(text) > ADDRESS_MAX_LENGTH)
        return error_set(error, -EINVAL, "bad URL: longer than %d bytes", ADDRESS_MAX_LENGTH);
    if (strstr(text, "://")[3] == '/')
        return error_set(error, -EINVAL, "bad URL: no host name");

    CURLU *url = memory_require(curl_url());
    char *encoded = encode_typed(text);
    CURLUcode code = curl_url_set(url, CURLUPART_URL, encoded, 0);

    if (code == CURLUE_OK) {
        address->user = get_part(url, CURLUPART_USER, CURLU_URLDECODE);
        address->password = get_part(url, CURLUPART_PASSWORD, CURLU_URLDECODE);
        address->query = get_part(url, CURLUPART_QUERY, 0);
        for (size_t i = 0; i < sizeof(private_parts) / sizeof(private_parts[0]); i++)
            curl_url_set(url, private_parts[i], NULL, 0);
        address->url = memory_require(get_part(url, CURLUPART_URL, CURLU_NO_DEFAULT_PORT));
    }
    free(encoded);
    curl_url_cleanup(url);
    return code == CURLUE_OK ? 0
                             : error_set(error, -EINVAL, "bad URL: %s", curl_url_strerror(code));
}

void address_clear(struct address *address)
{
    free(address->url);
    free(address->user);
    free(address->password);
    free(address->query);
    free(address->typed);
    free(address->bucket);
    *address = (struct address){0};
}

char *address_add_query(const struct address *address, const char *url)
{
    char *folder = url_as_folder(address->url);
    const char *own = strchr(url, '?');
    char *lacking = address->query && text_starts_with(url, folder)
                        ? link_url_query(address->query, own ? own + 1 : NULL)
                        : NULL;
    char *whole =
        lacking ? text_format("%s%c%s", url, own ? '&' : '?', lacking + 1) : text_copy(url);

    free(lacking);
    free(folder);
    return whole;
}

/* "scheme://host:port" with no default port, or an empty string. */
static char *site_of(const char *text)
{
    CURLU *url = memory_require(curl_url());

    curl_url_set(url, CURLUPART_URL, text, 0);
    char *scheme = get_part(url, CURLUPART_SCHEME, 0);
    char *host = get_part(url, CURLUPART_HOST, 0);
    char *port = get_part(url, CURLUPART_PORT, CURLU_NO_DEFAULT_PORT);
    char *site = scheme && host ? text_format("%s://%s:%s", scheme, host, port ? port : "")
                                : text_format("%s", "");
    free(scheme);
    free(host);
    free(port);
    curl_url_cleanup(url);
    return site;
}

bool url_shares_credentials(const char *home, const char *url)
{
    char *from = site_of(home), *to = site_of(url);
    bool upgrade = text_starts_with(from, "http:") && text_starts_with(to, "https:") &&
                   text_ends_with(from, ":") && strcasecmp(from + 4, to + 5) == 0;
    bool shares = upgrade || strcasecmp(from, to) == 0;

    free(from);
    free(to);
    return shares;
}

bool url_is_folder(const char *url)
{
    size_t length = strcspn(url, "?#");

    return length > 0 && url[length - 1] == '/';
}

bool url_names_page(const char *url)
{
    return text_ends_with(url, ".html") || text_ends_with(url, ".htm") ||
           text_ends_with(url, ".xhtml") || text_ends_with(url, ".json");
}

bool url_may_be_html(const char *url)
{
    const char *name = strrchr(url, '/');

    return strcasestr(name, ".htm") || strcasestr(name, ".shtml") || strcasestr(name, ".xhtml");
}

char *url_as_folder(const char *url)
{
    return text_format("%s%s", url, url_is_folder(url) ? "" : "/");
}

char *url_child(const char *folder_url, const char *name, bool folder)
{
    char *encoded = memory_require(curl_easy_escape(NULL, name, 0));
    char *url = text_format("%s%s%s", folder_url, encoded, folder ? "/" : "");

    curl_free(encoded);
    return url;
}

char *url_file_name(const char *url)
{
    int length = 0;
    char *decoded = memory_require(curl_easy_unescape(NULL, strrchr(url, '/') + 1, 0, &length));
    bool usable = length > 0 && length <= NAME_MAX && strcspn(decoded, "/") == (size_t)length &&
                  strcmp(decoded, ".") != 0 && strcmp(decoded, "..") != 0;
    char *name = usable ? text_copy(decoded) : NULL;

    curl_free(decoded);
    return name;
}

char *url_decode(const char *text)
{
    char *decoded = memory_require(curl_easy_unescape(NULL, text, 0, NULL));
    char *copy = text_copy(decoded);

    curl_free(decoded);
    return copy;
}
