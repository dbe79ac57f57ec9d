/* nginx's autoindex: `<a href="f">f</a>  14-Nov-2023 22:13  1234`.
 *
 * With autoindex_exact_size off, a size has a unit exactly when it was rounded. */
#include "origin/listing/html.h"
#include "origin/listing/scan.h"

#include <string.h>

static bool recognise(const struct listing_page *page, const struct page_text *text)
{
    (void)page;
    return page_text_has(text, "<h1>Index of ") && page_text_has(text, "</h1><hr><pre>");
}

static void read_columns(struct html_row *row)
{
    const char *size = scan_time(row->columns, "D-b-Y h:m ", &row->entry);

    if (!size)
        return;
    if (strcmp(size, "-") == 0) {
        row->entry.kind = ENTRY_FOLDER;
    } else if (scan_is_digit(*size)) {
        row->entry.kind = ENTRY_FILE;
        row->entry.size = scan_size(size);
    }
}

const struct html_dialect html_nginx = {"nginx", recognise, NULL, read_columns};
