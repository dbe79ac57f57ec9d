/* Walks the array itself and gives Jansson one element at a time, so memory stays flat. */
#include "origin/listing/json_index.h"

#include "base/numbers.h"
#include "origin/listing/scan.h"

#include <errno.h>

enum { MAX_ITEM_KIB = 64 };

struct span json_index_string(const json_t *item, const char *key)
{
    const json_t *value = json_object_get(item, key);

    return (struct span){json_string_value(value), json_string_length(value)};
}

int64_t json_index_size(const json_t *item)
{
    const json_t *size = json_object_get(item, "size");

    return json_is_integer(size) && json_integer_value(size) >= 0 ? json_integer_value(size)
                                                                  : LISTING_UNKNOWN_SIZE;
}

static void fail_malformed(struct collector *collector)
{
    collector_fail(collector, -EBADMSG, "the listing's JSON is malformed or cut short");
}

/* Parses the value at `*at` and moves past it. NULL if the collector has been failed. */
static json_t *load_item(const char **at, const char *end, struct collector *collector)
{
    size_t left = (size_t)(end - *at);
    size_t window = MIN(left, MAX_ITEM_KIB * KIB);
    json_error_t error;
    json_t *item =
        json_loadb(*at, window, JSON_DISABLE_EOF_CHECK | JSON_DECODE_ANY | JSON_ALLOW_NUL, &error);

    if (item)
        *at += error.position;
    else if (json_error_code(&error) == json_error_stack_overflow)
        collector_fail(collector, -EFBIG, "the listing's JSON is nested too deeply");
    /* The window may end inside a character, up to three bytes after the last whole one. */
    else if (window < left && (size_t)error.position + 3 >= window)
        collector_fail(collector, -EFBIG, "the listing has an entry of over %d KiB", MAX_ITEM_KIB);
    else
        fail_malformed(collector);
    return item;
}

/* The first item chooses the dialect, and the rest must keep to it. */
static void read_item(const json_t *item, const struct json_dialect **dialect,
                      struct collector *collector)
{
    static const struct json_dialect *const dialects[] = {&json_caddy, &json_nginx};

    if (*dialect) {
        if (!(*dialect)->read_item(item, collector))
            collector_fail(collector, -EBADMSG, "the listing's JSON has an item that is no entry");
        return;
    }
    for (size_t i = 0; i < COUNT_OF(dialects); i++) {
        if (dialects[i]->read_item(item, collector)) {
            *dialect = dialects[i];
            collector->format = dialects[i]->format;
            return;
        }
    }
    collector_fail(collector, -ENOTDIR, "the page is JSON, but not nginx's or Caddy's listing");
}

void json_index_parse(const struct listing_page *page, const struct page_text *text,
                      struct collector *collector)
{
    const struct json_dialect *dialect = NULL;
    const char *end = text->bytes + text->length;
    const char *at = scan_skip_space(text->bytes + 1, end);
    bool more = !scan_starts_with(at, end, "]");

    /* An empty array has no shape to go by. */
    collector->format = listing_served_by(page, "Caddy") ? json_caddy.format : json_nginx.format;
    while (more && !collector->status) {
        json_t *item = load_item(&at, end, collector);

        if (!item)
            return;
        read_item(item, &dialect, collector);
        json_decref(item);
        at = scan_skip_space(at, end);
        more = scan_starts_with(at, end, ",");
        at += more;
    }
    if (!scan_starts_with(at, end, "]") || scan_skip_space(at + 1, end) != end)
        fail_malformed(collector);
}
