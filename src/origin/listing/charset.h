/* Which character set a page is in. */
#pragma once

#include "origin/listing/listing.h"

struct charset {
    char name[40];     /* for iconv_open(); empty for UTF-8 */
    size_t unit;       /* the bytes in a code unit */
    size_t bom_length; /* the bytes before the text */
};

/* Believes the BOM, then the header, then an XML declaration or meta tag. The body is not empty. */
struct charset charset_detect(const struct listing_page *page);
