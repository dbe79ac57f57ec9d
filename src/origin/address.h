/* The URL a user mounts, with its secrets set apart, and the URLs below it. */
#pragma once

#include "base/error.h"

#include <stdbool.h>

#define ADDRESS_MAX_LENGTH 8192

struct address {
    char *url; /* normalised, with no credentials or query: safe to show and to save */
    /* Secrets, each NULL if absent. The query goes with every request below `url`. */
    char *user, *password, *query;
    /* Both NULL unless an s3:// URL was typed: that, and the start of `url` that is the bucket's.
     */
    char *typed, *bucket;
};

/* The URL by which the user knows it. */
static inline const char *address_shown(const struct address *address)
{
    return address->typed ? address->typed : address->url;
}

/* Returns 0 or -EINVAL. The error never repeats `text`, which may hold a password. */
int address_parse(const char *text, struct address *address, struct error *error);
void address_clear(struct address *address);

/* `url` with those parameters of the address's query that it lacks, if it lies below the address.
 * The caller frees it. */
char *address_add_query(const struct address *address, const char *url);

/* Whether credentials meant for `home` may go to `url`: the same scheme, host and port, or the
 * same host's default HTTPS port in place of its default HTTP port. */
bool url_shares_credentials(const char *home, const char *url);

/* Whether the path of `url`, which may have a query, ends in a slash. */
bool url_is_folder(const char *url);

/* `url` with a final slash, if it had none. The caller frees it. */
char *url_as_folder(const char *url);

/* Whether the name ends like that of a web page or a JSON document. */
bool url_names_page(const char *url);

/* Whether the name has an extension of HTML, in any case and anywhere, as in "a.HTML.en". */
bool url_may_be_html(const char *url);

/* `folder_url` followed by the encoded `name`, and a slash for a folder. The caller frees it. */
char *url_child(const char *folder_url, const char *name, bool folder);

/* The decoded last segment of `url`, or NULL if that cannot be a file name. The caller frees it. */
char *url_file_name(const char *url);

/* Undoes percent-encoding, up to any NUL. The caller frees it. */
char *url_decode(const char *text);
