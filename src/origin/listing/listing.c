/* Tells the families of formats apart, and hands the page to the right parser. */
#include "origin/listing/listing.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "origin/listing/json_index.h"
#include "origin/listing/scan.h"

#include <errno.h>
#include <libxml/parser.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

void listing_init(void)
{
    xmlInitParser();
    json_object_seed(0);
}

bool listing_served_by(const struct listing_page *page, const char *product)
{
    return page->server && strncasecmp(page->server, product, strlen(product)) == 0;
}

/* Whether the media type, without its parameters, contains `word`. */
static bool type_has(const struct listing_page *page, const char *word)
{
    const char *type = page->content_type;

    return type && scan_find(type, strcspn(type, ";"), word);
}

static bool starts_with(const struct page_text *text, const char *prefix)
{
    return scan_starts_with(text->bytes, text->bytes + text->length, prefix);
}

static bool is_json_array(const struct listing_page *page, const struct page_text *text)
{
    const char *end = text->bytes + text->length;

    if (!starts_with(text, "["))
        return false;

    const char *first = scan_skip_space(text->bytes + 1, end);

    return type_has(page, "json") || scan_starts_with(first, end, "{") ||
           (scan_starts_with(first, end, "]") && scan_skip_space(first + 1, end) == end);
}

/* Go writes an array to which nothing was appended as null. */
static bool is_empty_caddy_folder(const struct listing_page *page, const struct page_text *text)
{
    const char *end = text->bytes + text->length;

    return listing_served_by(page, "Caddy") && type_has(page, "json") &&
           starts_with(text, "null") && scan_skip_space(text->bytes + strlen("null"), end) == end;
}

static bool is_html(const struct listing_page *page, const struct page_text *text)
{
    static const char *const openings[] = {
        "<!doctype html", "<html",  "<head", "<body", "<title", "<meta", "<base", "<h1",
        "<pre",           "<table", "<ul",   "<a ",   "<!--"};
    bool declared = type_has(page, "html");
    bool undeclared = !page->content_type || !*page->content_type || type_has(page, "octet-stream");

    for (size_t i = 0; i < COUNT_OF(openings); i++)
        if (starts_with(text, openings[i]))
            return declared || undeclared;
    return declared && !page_text_is_binary(text) &&
           (starts_with(text, "<") || page_text_has(text, "<a ") || page_text_has(text, "<html"));
}

static void parse_text(const struct listing_page *page, struct page_text *text,
                       struct collector *collector)
{
    page_text_skip_prologue(text);
    if (page->multistatus)
        webdav_parse(page, text, collector);
    else if (is_json_array(page, text))
        json_index_parse(page, text, collector);
    else if (is_empty_caddy_folder(page, text))
        collector->format = json_caddy.format;
    else if (starts_with(text, "<list>"))
        nginx_xml_parse(text, collector);
    else if (is_html(page, text))
        html_parse(page, text, collector);
    else
        collector_fail(collector, -ENOTDIR, "the page is not a folder listing");
}

int listing_parse(const struct listing_page *page, struct listing *listing, struct error *error)
{
    struct collector collector;
    struct page_text text;

    *listing = (struct listing){0};
    if (page->length > LISTING_MAX_BYTES)
        return error_set(error, -EFBIG, "the listing is over %zu MiB",
                         (size_t)(LISTING_MAX_BYTES / MIB));
    collector_init(&collector, page, error);
    collector.status = page_text_decode(&text, page, error);
    if (!collector.status)
        parse_text(page, &text, &collector);
    page_text_clear(&text);
    return collector_finish(&collector, listing);
}

void listing_merge(struct listing *listing, struct listing *other)
{
    struct listing_entry *merged = memory_zeroed(listing->count + other->count, sizeof(*merged));
    size_t count = 0, ours = 0;

    for (size_t i = 0; i < other->count; i++) {
        struct listing_entry *entry = &other->entries[i];
        int order = -1;

        while (ours < listing->count &&
               (order = strcmp(listing->entries[ours].name, entry->name)) < 0)
            merged[count++] = listing->entries[ours++];
        if (order != 0) {
            merged[count++] = *entry;
            entry->name = entry->link = NULL;
        }
    }
    while (ours < listing->count)
        merged[count++] = listing->entries[ours++];
    free(listing->entries);
    listing->entries = merged;
    listing->count = count;
}

void listing_clear(struct listing *listing)
{
    for (size_t i = 0; i < listing->count; i++) {
        free(listing->entries[i].name);
        free(listing->entries[i].link);
    }
    free(listing->next);
    free(listing->entries);
    *listing = (struct listing){0};
}
