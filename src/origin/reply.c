#include "origin/reply.h"

#include "base/clock.h"
#include "base/numbers.h"
#include "base/text.h"
#include "origin/address.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

const char *reply_header(CURL *transfer, const char *name)
{
    struct curl_header *found = NULL;

    if (curl_easy_header(transfer, name, 0, CURLH_HEADER, -1, &found) != CURLHE_OK)
        return "";
    return found->value;
}

static int64_t date_header(CURL *transfer, const char *name)
{
    time_t seconds = curl_getdate(reply_header(transfer, name), NULL);

    return seconds > 0 ? seconds : 0;
}

/* Reads digits that are followed by `terminator`, and steps over both. */
static bool take_number(const char **text, char terminator, int64_t *number)
{
    char *end = NULL;

    if (!isdigit((unsigned char)**text))
        return false;
    errno = 0;
    *number = strtoll(*text, &end, 10);
    *text = end + 1;
    return errno == 0 && *number < INT64_MAX && *end == terminator;
}

bool content_range_parse(const char *text, struct content_range *range)
{
    if (strncasecmp(text, "bytes ", 6) != 0)
        return false;
    text += 6;
    if (!take_number(&text, '-', &range->first) || !take_number(&text, '/', &range->last) ||
        range->first > range->last)
        return false;
    range->total = VERSION_UNKNOWN_SIZE;
    return strcmp(text, "*") == 0 ||
           (take_number(&text, '\0', &range->total) && range->last < range->total);
}

/* Whether `name` has this extension anywhere, as Apache's mod_mime reads them. */
static bool has_extension(const char *name, const char *extension)
{
    size_t length = strlen(extension);

    for (const char *at = name; (at = strcasestr(at, extension)); at++)
        if (!at[length] || at[length] == '.')
            return true;
    return false;
}

/* Servers also label an archive with its own compression, and then the encoded bytes are the
 * file. We never ask for a file compressed, so a name that explains the label settles it. */
static bool is_compressed(CURL *transfer, const char *url)
{
    static const struct {
        const char *coding, *extensions[4];
    } codings[] = {
        {"gzip", {".gz", ".tgz", ".svgz"}},
        {"deflate", {".zz"}},
        {"br", {".br"}},
        {"zstd", {".zst", ".tzst"}},
    };
    const char *coding = reply_header(transfer, "Content-Encoding");

    for (size_t i = 0; i < COUNT_OF(codings); i++) {
        if (!strcasestr(coding, codings[i].coding))
            continue;
        for (const char *const *extension = codings[i].extensions; *extension; extension++)
            if (has_extension(strrchr(url, '/'), *extension))
                return false;
        return true;
    }
    return false;
}

/* Some servers send a part under the status of the whole. */
static bool is_sloppy_part(const struct reply *reply)
{
    return reply->status == 200 && reply->range_valid && reply->length < reply->range.total &&
           reply->length == reply->range.last + 1 - reply->range.first;
}

static int64_t proven_size(const struct reply *reply)
{
    if (reply->compressed)
        return VERSION_UNKNOWN_SIZE;
    if (reply->has_range)
        return reply->range_valid ? reply->range.total : VERSION_UNKNOWN_SIZE;
    return reply->status == 200 ? reply->length : VERSION_UNKNOWN_SIZE;
}

/* nginx and Caddy start their tags with the time in seconds, in base 16 and 36. */
static bool tag_counts_seconds(const struct version *version)
{
    char time[8];

    snprintf(time, sizeof(time), "%.6s", version->etag + 1);
    return strtoll(version->etag + 1, NULL, 16) == version->modified ||
           strtoll(time, NULL, 36) == version->modified;
}

static void read_version(struct reply *reply, CURL *transfer)
{
    struct version *version = &reply->version;
    const char *etag = reply_header(transfer, "ETag");

    if (strlen(etag) <= VERSION_MAX_ETAG && !strpbrk(etag, "\r\n") &&
        !text_starts_with(etag, VERSION_TAG_PREFIX))
        snprintf(version->etag, sizeof(version->etag), "%s", etag);
    version->size = proven_size(reply);
    version->modified = date_header(transfer, "Last-Modified");
    reply->unsettled = version->modified == reply->date &&
                       (!version_has_strong_etag(version) || tag_counts_seconds(version));
    version->trusted = version_has_strong_etag(version) || (version->modified && !reply->unsettled);
}

void reply_read(struct reply *reply, CURL *transfer, const char *url)
{
    curl_off_t length = -1;

    *reply = (struct reply){0};
    curl_easy_getinfo(transfer, CURLINFO_RESPONSE_CODE, &reply->status);
    curl_easy_getinfo(transfer, CURLINFO_CONTENT_LENGTH_DOWNLOAD_T, &length);
    reply->length = length < 0 ? VERSION_UNKNOWN_SIZE : length;

    const char *range = reply_header(transfer, "Content-Range");
    reply->has_range = *range;
    reply->range_valid = content_range_parse(range, &reply->range);
    if (is_sloppy_part(reply))
        reply->status = 206;
    reply->compressed = is_compressed(transfer, url);
    reply->proxied = *reply_header(transfer, "Age");
    reply->from_varnish = *reply_header(transfer, "X-Varnish");
    reply->date = date_header(transfer, "Date");
    if (!reply->date)
        reply->date = clock_wall_ms() / 1000;
    read_version(reply, transfer);
    snprintf(reply->content_type, REPLY_MAX_TEXT, "%s", reply_header(transfer, "Content-Type"));
    snprintf(reply->server, REPLY_MAX_TEXT, "%s", reply_header(transfer, "Server"));
}

void reply_take_as_stored(struct reply *reply, int64_t size)
{
    struct reply stored = *reply;

    stored.compressed = false;
    stored.version.size = proven_size(&stored);
    if (stored.version.size == size && reply->has_range)
        *reply = stored;
}

bool reply_is_html(const struct reply *reply)
{
    return strcasestr(reply->content_type, "html") != NULL;
}

bool reply_has_validator(const struct reply *reply)
{
    return reply->version.etag[0] || reply->version.modified;
}

int reply_refusal(const struct reply *reply, struct error *error)
{
    switch (reply->status) {
    case 401:
        return error_set(error, -EACCES, "HTTP 401: unauthorized (check the credentials)");
    case 400:
        return error_set(error, -EPROTO,
                         "HTTP 400: bad request (a client certificate may be needed)");
    case 403:
        return error_set(error, -EACCES, "HTTP 403: forbidden");
    case 407:
        return error_set(error, -EACCES, "HTTP 407: the proxy wants credentials");
    case 404:
    case 410:
        return error_set(error, -ENOENT, "HTTP %ld: not found", reply->status);
    default:
        return error_set(error, -EPROTO, "HTTP %ld: unexpected status", reply->status);
    }
}
