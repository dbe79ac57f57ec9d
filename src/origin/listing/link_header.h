/* The Link header (RFC 8288), as far as it leads to a listing's next page. */
#pragma once

#include <stdbool.h>

/* Whether "next" is among the words of a rel attribute, which may be NULL. */
bool link_relation_is_next(const char *relation);

/* The target of the header's link to the next page, or NULL. The caller frees it. Takes time
 * linear in the header. */
char *link_header_next(const char *header);
