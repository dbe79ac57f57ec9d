/* The parsers that listing_parse() chooses from. Each reports through the collector. */
#pragma once

#include "origin/listing/collector.h"
#include "origin/listing/page_text.h"

void html_parse(const struct listing_page *page, const struct page_text *text,
                struct collector *collector);

/* `text` starts at the array's opening bracket. */
void json_index_parse(const struct listing_page *page, const struct page_text *text,
                      struct collector *collector);

/* `text` starts at the root element, and is rewritten. */
void nginx_xml_parse(struct page_text *text, struct collector *collector);

void webdav_parse(const struct listing_page *page, const struct page_text *text,
                  struct collector *collector);

/* Whether the Server header starts with `product`, in any case. */
bool listing_served_by(const struct listing_page *page, const char *product);
