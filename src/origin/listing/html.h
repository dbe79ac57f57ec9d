/* What a server's HTML index says about each link, beyond where it leads.
 *
 * A row runs from a link to the next link, or to the end of its table row, list item or pre block.
 * The link's own text is no column, since a name can imitate any. */
#pragma once

#include "origin/listing/formats.h"
#include "origin/listing/markup.h"

struct html_row {
    struct listing_entry entry;
    bool symlink;      /* so the row's size and time may not be those of what a GET returns */
    char columns[128]; /* the start of the text after the link, with single spaces between words */
};

struct html_dialect {
    const char *format;
    bool (*recognise)(const struct listing_page *page, const struct page_text *text);
    /* Called for each tag in a row, then once at its end. Either may be NULL. */
    void (*read_tag)(struct html_row *row, const struct markup_tag *tag);
    void (*read_columns)(struct html_row *row);
};

extern const struct html_dialect html_apache, html_caddy, html_lighttpd, html_nginx, html_python;
