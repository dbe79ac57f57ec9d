/* Any HTML page: finds the links, and lets the server's dialect read what stands beside them. */
#include "origin/listing/html.h"

#include "base/numbers.h"
#include "origin/listing/link_header.h"
#include "origin/listing/scan.h"

#include <errno.h>
#include <string.h>

enum { MAX_LABEL = 2048 };

struct html_reader {
    const struct html_dialect *dialect;
    struct collector *collector;
    bool has_base, in_row, in_link;
    struct buffer link, label;
    struct html_row row;
    size_t columns_length;
};

static const struct html_dialect *choose_dialect(const struct listing_page *page,
                                                 const struct page_text *text)
{
    static const struct html_dialect unknown = {.format = "html"};
    /* Apache's marks are the loosest, so it comes last. */
    static const struct html_dialect *const dialects[] = {&html_nginx, &html_lighttpd, &html_caddy,
                                                          &html_python, &html_apache};

    for (size_t i = 0; i < COUNT_OF(dialects); i++)
        if (dialects[i]->recognise(page, text))
            return dialects[i];
    return &unknown;
}

static bool names_a_list(const char *at, const char *end)
{
    return scan_starts_with(at, end, "pre") || scan_starts_with(at, end, "table") ||
           scan_starts_with(at, end, "ul");
}

/* Whether the last link stands outside any list that is still open. HTML may end anywhere, but a
 * server's own index that does so has lost rows, or the last digits of a size. A readme after the
 * list may well end the page with a link. */
static bool is_complete(const struct page_text *text)
{
    const char *end = text->bytes + text->length;
    bool past_link = false;

    for (const char *at = end; (at = memrchr(text->bytes, '<', (size_t)(at - text->bytes)));) {
        past_link |= scan_starts_with(at, end, "<a ");
        if (past_link && names_a_list(at + 1, end))
            break;
        if (scan_starts_with(at, end, "</html") || scan_starts_with(at, end, "</body") ||
            (scan_starts_with(at, end, "</") && names_a_list(at + 2, end)))
            return true;
    }
    return false;
}

static struct span trim(const char *text)
{
    const char *end = text + strlen(text);

    text = scan_skip_space(text, end);
    while (end > text && scan_is_space(end[-1]))
        end--;
    return (struct span){text, (size_t)(end - text)};
}

static void end_row(struct html_reader *reader)
{
    struct html_row *row = &reader->row;

    if (!reader->in_row)
        return;
    reader->in_row = false;
    if (reader->columns_length && row->columns[reader->columns_length - 1] == ' ')
        row->columns[reader->columns_length - 1] = '\0';
    if (reader->dialect->read_columns)
        reader->dialect->read_columns(row);
    if (row->symlink)
        row->entry = (struct listing_entry){.kind = row->entry.kind, .size = LISTING_UNKNOWN_SIZE};
    collector_add_anchor(reader->collector, (struct span){reader->link.bytes, reader->link.length},
                         trim(reader->label.bytes), row->entry);
}

static void start_row(struct html_reader *reader, struct span link)
{
    end_row(reader);
    reader->in_row = reader->in_link = true;
    reader->row = (struct html_row){.entry = BLANK_ENTRY};
    reader->columns_length = reader->link.length = reader->label.length = 0;
    buffer_append(&reader->link, link.bytes, link.length);
    buffer_append(&reader->label, "", 0);
}

static void on_text(void *context, struct span text)
{
    struct html_reader *reader = context;
    char *columns = reader->row.columns;
    size_t used = reader->columns_length;

    if (reader->in_row && reader->in_link)
        buffer_append(&reader->label, text.bytes,
                      MIN(text.length, MAX_LABEL - reader->label.length));
    if (!reader->in_row || reader->in_link)
        return;
    for (size_t i = 0; i < text.length && used + 1 < sizeof(reader->row.columns); i++) {
        if (!scan_is_space(text.bytes[i]))
            columns[used++] = text.bytes[i];
        else if (used && columns[used - 1] != ' ')
            columns[used++] = ' ';
    }
    reader->columns_length = used;
}

static bool bounds_a_row(const char *name)
{
    return strcmp(name, "tr") == 0 || strcmp(name, "li") == 0 || strcmp(name, "pre") == 0;
}

static void on_open(void *context, const struct markup_tag *tag, size_t depth)
{
    struct html_reader *reader = context;
    const char *href = markup_attribute(tag, "href");

    (void)depth;
    if (href && link_relation_is_next(markup_attribute(tag, "rel")))
        collector_set_next(reader->collector, trim(href));
    if (href && markup_is(tag, "a")) {
        start_row(reader, trim(href));
    } else if (href && markup_is(tag, "base") && !reader->has_base) {
        end_row(reader);
        reader->has_base = true;
        collector_set_base(reader->collector, trim(href));
    } else if (bounds_a_row(tag->name)) {
        end_row(reader);
    } else if (reader->in_row) {
        if (markup_is(tag, "td"))
            on_text(reader, (struct span){" ", 1});
        if (reader->dialect->read_tag)
            reader->dialect->read_tag(&reader->row, tag);
    }
}

static void on_close(void *context, const char *name, size_t depth)
{
    struct html_reader *reader = context;

    (void)depth;
    if (strcmp(name, "a") == 0)
        reader->in_link = false;
    else if (bounds_a_row(name))
        end_row(reader);
}

void html_parse(const struct listing_page *page, const struct page_text *text,
                struct collector *collector)
{
    static const struct markup_handler handler = {on_open, on_close, on_text};
    struct html_reader reader = {.dialect = choose_dialect(page, text), .collector = collector};

    collector->format = reader.dialect->format;
    if (reader.dialect->recognise && !is_complete(text)) {
        collector_fail(collector, -EBADMSG, "the %s index is cut short", collector->format);
        return;
    }
    markup_read_html(text, &handler, &reader, collector);
    end_row(&reader);
    buffer_clear(&reader.link);
    buffer_clear(&reader.label);
}
