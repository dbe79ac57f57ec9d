/* nginx's autoindex_format xml: a list of `<file mtime="..." size="...">name</file>`, directory
 * and other. Names are raw bytes, whether or not XML allows them. */
#include "origin/listing/formats.h"
#include "origin/listing/markup.h"
#include "origin/listing/scan.h"

#include <errno.h>

enum { ENTRY_DEPTH = 2 };

struct xml_reader {
    struct collector *collector;
    struct listing_entry entry;
    struct buffer name;
};

static void on_open(void *context, const struct markup_tag *tag, size_t depth)
{
    struct xml_reader *reader = context;
    const char *mtime = markup_attribute(tag, "mtime");

    if (depth < ENTRY_DEPTH)
        return;
    reader->name.length = 0;
    reader->entry = (struct listing_entry){.size = scan_size(markup_attribute(tag, "size"))};
    scan_timestamp(mtime, &reader->entry);
    if (markup_is(tag, "file"))
        reader->entry.kind = ENTRY_FILE;
    else if (markup_is(tag, "directory"))
        reader->entry.kind = ENTRY_FOLDER;
    if (depth > ENTRY_DEPTH || !mtime ||
        (reader->entry.kind == ENTRY_UNKNOWN && !markup_is(tag, "other")))
        collector_fail(reader->collector, -ENOTDIR, "the page is XML, but not nginx's listing");
}

static void on_close(void *context, const char *name, size_t depth)
{
    struct xml_reader *reader = context;

    (void)name;
    if (depth == ENTRY_DEPTH)
        collector_add_name(reader->collector,
                           (struct span){reader->name.bytes, reader->name.length}, reader->entry);
}

static void on_text(void *context, struct span text)
{
    struct xml_reader *reader = context;

    buffer_append(&reader->name, text.bytes, text.length);
}

void nginx_xml_parse(struct page_text *text, struct collector *collector)
{
    static const struct markup_handler handler = {on_open, on_close, on_text};
    struct xml_reader reader = {.collector = collector};

    collector->format = "nginx-xml";
    collector->status = page_text_protect_returns(text, collector->error);
    if (!collector->status)
        markup_read_xml(text, &handler, &reader, collector);
    buffer_clear(&reader.name);
}
