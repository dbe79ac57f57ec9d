/* Apache's mod_autoindex: a plain list, or `<a href="f">f</a>  2023-11-14 22:13  1.2K` in a pre
 * block or a table.
 *
 * Even the small sizes that it leaves unrounded are withheld: its times are in the server's zone,
 * and asking for the size brings the true time too. */
#include "origin/listing/html.h"
#include "origin/listing/scan.h"

static bool recognise(const struct listing_page *page, const struct page_text *text)
{
    return page_text_has(text, "<title>Index of ") &&
           (listing_served_by(page, "Apache") || page_text_has(text, "href=\"?C=N") ||
            page_text_has(text, "<address>Apache") || page_text_has(text, "> Parent Directory<"));
}

static void read_columns(struct html_row *row)
{
    const char *size = scan_time(row->columns, "Y-M-D h:m", &row->entry);

    if (!size)
        size = scan_time(row->columns, "D-b-Y h:m", &row->entry); /* before 2.4 */
    if (size && size[0] == ' ' && scan_is_digit(size[1]))
        row->entry.kind = ENTRY_FILE;
}

const struct html_dialect html_apache = {"apache", recognise, NULL, read_columns};
