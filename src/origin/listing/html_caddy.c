/* Caddy's browse page. The size in bytes is a cell's data-order, or from 2.7 its data-size. */
#include "origin/listing/html.h"
#include "origin/listing/scan.h"

#include <string.h>

static bool recognise(const struct listing_page *page, const struct page_text *text)
{
    (void)page;
    return page_text_has(text, "href=\"https://caddyserver.com") &&
           (page_text_has(text, "sort=namedirfirst") || page_text_has(text, "<tr class=\"file\">"));
}

static bool mentions(const struct markup_tag *tag, const char *attribute, const char *word)
{
    const char *value = markup_attribute(tag, attribute);

    return value && strstr(value, word);
}

static void read_tag(struct html_row *row, const struct markup_tag *tag)
{
    if (markup_is(tag, "td")) {
        const char *value = markup_attribute(tag, "data-size");
        int64_t size = scan_size(value ? value : markup_attribute(tag, "data-order"));

        if (size != LISTING_UNKNOWN_SIZE && row->entry.kind == ENTRY_UNKNOWN) {
            row->entry.kind = ENTRY_FILE;
            row->entry.size = size;
        }
    } else if (markup_is(tag, "time")) {
        scan_timestamp(markup_attribute(tag, "datetime"), &row->entry);
    } else if (mentions(tag, "xlink:href", "-shortcut") || mentions(tag, "class", "symlink")) {
        row->symlink = true;
    }
}

const struct html_dialect html_caddy = {"caddy", recognise, read_tag, NULL};
