/* Links and queries as text that can be sent. Strings returned are the caller's to free(). */
#pragma once

/* The HTTP URL, without credentials or fragment, to which `link` leads from `base`. NULL if there
 * is none, if it is over LISTING_MAX_LINK bytes, or if it would leave HTTPS for HTTP. */
char *link_url_resolve(const char *base, const char *link);

/* "?" and the parameters of `query` that `known` lacks, or NULL if there are none or they are over
 * LISTING_MAX_LINK bytes. Neither has a "?" in front, and `known` may be NULL. */
char *link_url_query(const char *query, const char *known);
