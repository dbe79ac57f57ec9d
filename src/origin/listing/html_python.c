/* Python's http.server: names only, but every link to a folder ends in a slash. */
#include "origin/listing/html.h"

/* Other servers borrow the title without keeping that promise, hence the header. */
static bool recognise(const struct listing_page *page, const struct page_text *text)
{
    return listing_served_by(page, "SimpleHTTP") &&
           page_text_has(text, "<title>Directory listing for ");
}

static void read_columns(struct html_row *row)
{
    row->entry.kind = ENTRY_FILE;
}

const struct html_dialect html_python = {"python", recognise, NULL, read_columns};
