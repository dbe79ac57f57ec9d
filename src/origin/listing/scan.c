#include "origin/listing/scan.h"

#include <curl/curl.h>
#include <string.h>
#include <strings.h>
#include <time.h>

/* More could overflow, and no file is an exabyte long. */
enum { MAX_SIZE_DIGITS = 18 };

const char *scan_skip_space(const char *at, const char *end)
{
    while (at < end && scan_is_space(*at))
        at++;
    return at;
}

static int lower(char c)
{
    return c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c;
}

bool scan_starts_with(const char *at, const char *end, const char *prefix)
{
    for (; *prefix; at++, prefix++)
        if (at == end || lower(*at) != lower(*prefix))
            return false;
    return true;
}

const char *scan_find(const char *bytes, size_t length, const char *word)
{
    for (size_t at = 0; at < length; at++)
        if (scan_starts_with(bytes + at, bytes + length, word))
            return bytes + at;
    return NULL;
}

int64_t scan_size(const char *text)
{
    int64_t size = 0;
    int digits = 0;

    if (!text)
        return LISTING_UNKNOWN_SIZE;

    const char *end = text + strlen(text);

    for (text = scan_skip_space(text, end); scan_is_digit(*text) && digits < MAX_SIZE_DIGITS;
         digits++)
        size = size * 10 + (*text++ - '0');
    return digits && scan_skip_space(text, end) == end ? size : LISTING_UNKNOWN_SIZE;
}

static const char *read_number(const char *text, int digits, int low, int high, int *number)
{
    for (*number = 0; digits > 0; digits--) {
        if (!scan_is_digit(*text))
            return NULL;
        *number = *number * 10 + (*text++ - '0');
    }
    return *number >= low && *number <= high ? text : NULL;
}

static const char *read_month(const char *text, int *month)
{
    const char *name = "JanFebMarAprMayJunJulAugSepOctNovDec";

    for (*month = 1; *name; name += 3, ++*month)
        if (strncasecmp(text, name, 3) == 0)
            return text + 3;
    return NULL;
}

static const char *read_field(const char *text, char field, struct tm *parts)
{
    switch (field) {
    case 'Y':
        return read_number(text, 4, 1, 9999, &parts->tm_year);
    case 'M':
        return read_number(text, 2, 1, 12, &parts->tm_mon);
    case 'b':
        return read_month(text, &parts->tm_mon);
    case 'D':
        return read_number(text, 2, 1, 31, &parts->tm_mday);
    case 'h':
        return read_number(text, 2, 0, 23, &parts->tm_hour);
    case 'm':
        return read_number(text, 2, 0, 59, &parts->tm_min);
    case 's':
        return read_number(text, 2, 0, 60, &parts->tm_sec);
    default:
        return *text == field ? text + 1 : NULL;
    }
}

const char *scan_time(const char *text, const char *pattern, struct listing_entry *entry)
{
    struct tm parts = {0};

    for (const char *field = pattern; *field && text; field++)
        text = read_field(text, *field, &parts);
    if (!text)
        return NULL;
    parts.tm_year -= 1900;
    parts.tm_mon--;
    entry->mtime = timegm(&parts);
    entry->mtime_step = strchr(pattern, 's') ? 1 : 60;
    return text;
}

/* Reads what follows the seconds in RFC 3339, as seconds east of UTC. */
static bool read_zone(const char *text, int *offset)
{
    struct tm zone = {0};

    if (*text == '.')
        text += 1 + strspn(text + 1, "0123456789");
    if (*text != '+' && *text != '-')
        return *text == 'Z';

    const char *at = text + 1;

    for (const char *field = "h:m"; *field && at; field++)
        at = read_field(at, *field, &zone);
    *offset = (*text == '-' ? -60 : 60) * (zone.tm_hour * 60 + zone.tm_min);
    return at != NULL;
}

void scan_timestamp(const char *text, struct listing_entry *entry)
{
    struct listing_entry read = {0};
    int offset = 0;

    if (!text)
        return;
    text += strspn(text, " \t\r\n");

    const char *zone = scan_time(text, "Y-M-DTh:m:s", &read);

    if (!zone)
        read.mtime = curl_getdate(text, NULL);
    if (zone ? read_zone(zone, &offset) : read.mtime != -1) {
        entry->mtime = read.mtime - offset;
        entry->mtime_step = 1;
    }
}
