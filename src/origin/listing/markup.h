/* HTML and XML as a stream of tags and text: libxml2's SAX, silent, offline and within limits. */
#pragma once

#include "origin/listing/collector.h"
#include "origin/listing/page_text.h"

/* Lasts for one call. */
struct markup_tag {
    const char *name;              /* lower case in HTML; without its prefix in XML */
    const char *space;             /* the XML namespace, or "" */
    const char *const *attributes; /* name, value, name, value, NULL; or NULL */
};

/* `depth` is the element's own, 1 for the root. Text comes in pieces of any length.
 * Nothing is called once the collector has failed. */
struct markup_handler {
    void (*open)(void *context, const struct markup_tag *tag, size_t depth);
    void (*close)(void *context, const char *name, size_t depth);
    void (*text)(void *context, struct span text);
};

/* Each fails the collector if the page passes a limit or cannot be read to its end. */
void markup_read_html(const struct page_text *text, const struct markup_handler *handler,
                      void *context, struct collector *collector);
void markup_read_xml(const struct page_text *text, const struct markup_handler *handler,
                     void *context, struct collector *collector);

/* The attribute's value, or NULL. */
const char *markup_attribute(const struct markup_tag *tag, const char *name);

bool markup_is(const struct markup_tag *tag, const char *name);
