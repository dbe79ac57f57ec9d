/* lighttpd's mod_dirlisting: cells of class n (name), m (time), s (rounded size) and t (type).
 * Where the size cell has a data-value, that is the size in bytes. */
#include "origin/listing/html.h"
#include "origin/listing/scan.h"

#include <stdlib.h>
#include <string.h>

static bool recognise(const struct listing_page *page, const struct page_text *text)
{
    return page_text_has(text, "summary=\"Directory Listing\"") ||
           (listing_served_by(page, "lighttpd") && page_text_has(text, "<td class=\"n\"><a "));
}

static void read_tag(struct html_row *row, const struct markup_tag *tag)
{
    const char *class = markup_attribute(tag, "class");

    if (markup_is(tag, "td") && class && strcmp(class, "s") == 0)
        row->entry.size = scan_size(markup_attribute(tag, "data-value"));
}

/* Whether `size` is within a unit of the one shown, as "120.5K". A sort key need not be in bytes.
 */
static bool agrees(int64_t size, const char *shown)
{
    static const char units[] = "KMGTPE";
    char *rest = NULL;
    int64_t whole = strtoll(shown, &rest, 10);

    rest += strspn(rest, ".0123456789");

    const char *unit = *rest ? strchr(units, *rest) : NULL;

    return size >= 0 &&
           llabs((size >> (unit ? 10 * (unit - units + 1) : 0)) - whole) <= (unit != NULL);
}

static void read_columns(struct html_row *row)
{
    /* A folder's slash stands after its link. */
    bool folder = strncmp(row->columns, "/ ", 2) == 0;
    const char *size = scan_time(row->columns + (folder ? 2 : 0), "Y-b-D h:m:s ", &row->entry);

    if (folder) {
        row->entry.kind = ENTRY_FOLDER;
    } else if (size && scan_is_digit(*size)) {
        row->entry.kind = ENTRY_FILE;
        if (!agrees(row->entry.size, size))
            row->entry.size = LISTING_UNKNOWN_SIZE;
    }
}

const struct html_dialect html_lighttpd = {"lighttpd", recognise, read_tag, read_columns};
