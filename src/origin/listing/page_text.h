/* A page as text that libxml2 and Jansson read to its end: valid UTF-8 without control characters.
 *
 * Both libraries give up at a byte they dislike, yet names may hold any byte. So each such byte is
 * disguised as a private-use character, and page_text_restore() turns it back. */
#pragma once

#include "base/buffer.h"
#include "origin/listing/listing.h"

struct page_text {
    const char *bytes; /* into the page or `copy`; not NUL-terminated */
    size_t length;
    struct buffer copy; /* empty if the page was fit to read as it came */
};

/* Decodes the body by the charset of its BOM, header or markup, or else as UTF-8.
 * Returns 0 or -EFBIG. Either way page_text_clear() follows, and the page must last until then. */
int page_text_decode(struct page_text *text, const struct listing_page *page, struct error *error);

/* Steps over white space and any XML declaration: the text is UTF-8 by now, whatever that says. */
void page_text_skip_prologue(struct page_text *text);

/* For XML that starts at its root: disguises carriage returns too, which would be turned into line
 * feeds. Returns 0 or -EFBIG. */
int page_text_protect_returns(struct page_text *text, struct error *error);

void page_text_clear(struct page_text *text);

/* Undoes the disguise in place, and returns the new length. */
size_t page_text_restore(char *bytes, size_t length);

/* Whether `mark` occurs within 64 KiB of either end, in any case. */
bool page_text_has(const struct page_text *text, const char *mark);

/* Whether the start holds too many disguised bytes to be text. */
bool page_text_is_binary(const struct page_text *text);
