#include "origin/listing/markup.h"

#include "base/memory.h"
#include "base/numbers.h"

#include <errno.h>
#include <libxml/HTMLparser.h>
#include <libxml/parser.h>
#include <string.h>

/* libxml2 searches its open elements, a tag's attributes, the namespaces in scope and its table
 * of names one by one. Bounding each keeps the time linear in the page. */
enum {
    MAX_HTML_DEPTH = 1024,
    MAX_XML_DEPTH = 64,
    MAX_ATTRIBUTES = 256,
    MAX_NAMESPACES = 256,
    MAX_NAMES = 10000,
    MAX_TAG_MIB = 8,
};

struct reader {
    const struct page_text *text;
    const struct markup_handler *handler;
    void *context;
    struct collector *collector;
    xmlParserCtxt *parser;
    bool xml;
    size_t offset;       /* how much libxml2 has been given */
    size_t event_offset; /* and how much when it last reported anything */
    size_t depth;
    struct buffer values;
};

const char *markup_attribute(const struct markup_tag *tag, const char *name)
{
    for (const char *const *pair = tag->attributes; pair && pair[0]; pair += 2)
        if (strcmp(pair[0], name) == 0)
            return pair[1];
    return NULL;
}

bool markup_is(const struct markup_tag *tag, const char *name)
{
    return strcmp(tag->name, name) == 0;
}

static void enforce(struct reader *reader, size_t amount, size_t limit, const char *what)
{
    if (amount > limit)
        collector_fail(reader->collector, -EFBIG, "the listing has over %zu %s", limit, what);
}

/* Feeding the page in pieces spares libxml2 a copy of it, and ending the input is the one way to
 * stop a parse that is safe at every point. */
static int feed(void *context, char *out, int room)
{
    struct reader *reader = context;
    const char *next = reader->text->bytes + reader->offset;
    size_t left = reader->text->length - reader->offset;
    size_t length = MIN(left, (size_t)room);

    enforce(reader, (size_t)xmlDictSize(reader->parser->dict), MAX_NAMES,
            "different tag and attribute names");
    enforce(reader, divide_up(reader->offset - reader->event_offset, MIB), MAX_TAG_MIB,
            "MiB in one tag or comment");
    /* A tag is reported only after its attributes have been compared in pairs, which is too late
     * for a huge one. Their array has five slots each, and doubles as it grows. */
    enforce(reader, (size_t)reader->parser->maxatts / 20, MAX_ATTRIBUTES, "attributes in one tag");
    if (reader->collector->status || (reader->xml && !reader->parser->wellFormed))
        return 0;
    /* Some versions take half a character at the end of their buffer for a bad one. */
    while (length > 1 && length < left && ((uint8_t)next[length] & 0xc0) == 0x80)
        length--;
    memcpy(out, next, length);
    reader->offset += length;
    return (int)length;
}

static struct reader *note_event(void *parser)
{
    struct reader *reader = ((xmlParserCtxt *)parser)->_private;

    reader->event_offset = reader->offset;
    return reader;
}

static void open_tag(struct reader *reader, const struct markup_tag *tag, size_t attribute_count)
{
    enforce(reader, ++reader->depth, reader->xml ? MAX_XML_DEPTH : MAX_HTML_DEPTH,
            "levels of nested tags");
    enforce(reader, attribute_count, MAX_ATTRIBUTES, "attributes in one tag");
    if (!reader->collector->status)
        reader->handler->open(reader->context, tag, reader->depth);
}

static void on_html_open(void *parser, const xmlChar *name, const xmlChar **attributes)
{
    struct markup_tag tag = {(const char *)name, "", (const char *const *)attributes};
    size_t count = 0;

    while (attributes && attributes[2 * count])
        count++;
    open_tag(note_event(parser), &tag, count);
}

static void on_close(void *parser, const xmlChar *name)
{
    struct reader *reader = note_event(parser);

    if (!reader->depth)
        return;
    if (!reader->collector->status)
        reader->handler->close(reader->context, (const char *)name, reader->depth);
    reader->depth--;
}

/* libxml2 gives five pointers an attribute: name, prefix, namespace, value, and the value's end. */
static void pair_attributes(struct buffer *values, const xmlChar **given, size_t count,
                            const char **pairs)
{
    values->length = 0;
    for (size_t i = 0; i < count; i++) {
        buffer_append(values, given[5 * i + 3], (size_t)(given[5 * i + 4] - given[5 * i + 3]));
        buffer_append(values, "", 1);
    }

    const char *value = values->bytes;

    for (size_t i = 0; i < count; i++, value += strlen(value) + 1) {
        pairs[2 * i] = (const char *)given[5 * i];
        pairs[2 * i + 1] = value;
    }
    pairs[2 * count] = NULL;
}

static void on_xml_open(void *parser, const xmlChar *name, const xmlChar *prefix,
                        const xmlChar *space, int space_count, const xmlChar **spaces,
                        int attribute_count, int defaulted_count, const xmlChar **attributes)
{
    struct reader *reader = note_event(parser);
    const char *pairs[2 * MAX_ATTRIBUTES + 1];
    struct markup_tag tag = {(const char *)name, space ? (const char *)space : "", pairs};

    (void)space_count, (void)spaces, (void)defaulted_count;
    /* libxml2 reports a tag that the end of the page cuts off before it objects to it. */
    if (reader->parser->input->cur == reader->parser->input->end &&
        reader->offset == reader->text->length)
        return;
    if (prefix && !space)
        collector_fail(reader->collector, -EBADMSG, "the listing's XML uses an undeclared prefix");
    enforce(reader, (size_t)reader->parser->nsNr / 2, MAX_NAMESPACES, "namespaces in scope");
    pair_attributes(&reader->values, attributes, (size_t)MIN(attribute_count, MAX_ATTRIBUTES),
                    pairs);
    open_tag(reader, &tag, (size_t)attribute_count);
}

static void on_xml_close(void *parser, const xmlChar *name, const xmlChar *prefix,
                         const xmlChar *space)
{
    (void)prefix, (void)space;
    on_close(parser, name);
}

static void on_text(void *parser, const xmlChar *bytes, int length)
{
    struct reader *reader = note_event(parser);

    if (!reader->collector->status)
        reader->handler->text(reader->context, (struct span){(const char *)bytes, (size_t)length});
}

static void on_script(void *parser, const xmlChar *bytes, int length)
{
    (void)bytes, (void)length;
    note_event(parser);
}

/* No listing needs a DTD, and without one there are no entities to fetch or to expand. */
static void on_doctype(void *parser, const xmlChar *name, const xmlChar *public_id,
                       const xmlChar *system_id)
{
    (void)name, (void)public_id, (void)system_id;
    collector_fail(note_event(parser)->collector, -EBADMSG, "the listing's XML has a DOCTYPE");
    xmlStopParser(parser);
}

static void finish(struct reader *reader)
{
    const xmlParserInput *input = reader->parser->input;

    if (reader->offset < reader->text->length || (input && input->cur < input->end))
        collector_fail(reader->collector, -EBADMSG, "the listing cannot be read to its end");
    xmlFreeParserCtxt(reader->parser);
    buffer_clear(&reader->values);
}

void markup_read_html(const struct page_text *text, const struct markup_handler *handler,
                      void *context, struct collector *collector)
{
    struct reader reader = {.text = text,
                            .handler = handler,
                            .context = context,
                            .collector = collector,
                            .parser = memory_require(htmlNewParserCtxt())};

    reader.parser->_private = &reader;
    *reader.parser->sax = (xmlSAXHandler){.startElement = on_html_open,
                                          .endElement = on_close,
                                          .characters = on_text,
                                          .ignorableWhitespace = on_text,
                                          .cdataBlock = on_script};
    xmlFreeDoc(htmlCtxtReadIO(reader.parser, feed, NULL, &reader, NULL, "UTF-8",
                              HTML_PARSE_RECOVER | HTML_PARSE_NONET | HTML_PARSE_NOERROR |
                                  HTML_PARSE_NOWARNING | HTML_PARSE_IGNORE_ENC));
    finish(&reader);
}

void markup_read_xml(const struct page_text *text, const struct markup_handler *handler,
                     void *context, struct collector *collector)
{
    struct reader reader = {.text = text,
                            .handler = handler,
                            .context = context,
                            .collector = collector,
                            .parser = memory_require(xmlNewParserCtxt()),
                            .xml = true};

    reader.parser->_private = &reader;
    *reader.parser->sax = (xmlSAXHandler){.initialized = XML_SAX2_MAGIC,
                                          .startElementNs = on_xml_open,
                                          .endElementNs = on_xml_close,
                                          .characters = on_text,
                                          .ignorableWhitespace = on_text,
                                          .cdataBlock = on_text,
                                          .internalSubset = on_doctype};
    xmlFreeDoc(xmlCtxtReadIO(reader.parser, feed, NULL, &reader, NULL, "UTF-8",
                             XML_PARSE_NONET | XML_PARSE_NOERROR | XML_PARSE_NOWARNING |
                                 XML_PARSE_IGNORE_ENC));
    if (!reader.parser->wellFormed)
        collector_fail(collector, -EBADMSG, "the listing's XML is malformed or cut short");
    finish(&reader);
}
