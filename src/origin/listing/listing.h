/* Folder listings: the bytes of a server's reply in, the folder's entries out.
 *
 * The format is detected from the reply. No I/O but the log; any thread, after listing_init(). */
#pragma once

#include "base/error.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define LISTING_MAX_BYTES ((size_t)256 * 1024 * 1024)
#define LISTING_MAX_ENTRIES 2000000
#define LISTING_MAX_NAME 255
#define LISTING_MAX_LINK 8192
#define LISTING_MAX_LINK_BYTES ((size_t)256 * 1024 * 1024) /* of all the links that are kept */
#define LISTING_MAX_VALIDATOR 255
#define LISTING_UNKNOWN_SIZE INT64_C(-1)

/* The values are saved in the cache. */
enum entry_kind {
    ENTRY_UNKNOWN = 0, /* a bare link, which only the server can tell from a folder */
    ENTRY_FILE = 1,
    ENTRY_FOLDER = 2,
};

struct listing_entry {
    /* The link's last segment, percent-decoded, so that encoding it again gives the entry's URL.
     * 1 to LISTING_MAX_NAME bytes, with no slash, and never "." or "..". */
    char *name;
    enum entry_kind kind;
    int64_t size;        /* exact or LISTING_UNKNOWN_SIZE; known only for an ENTRY_FILE */
    int64_t mtime;       /* seconds since 1970, as listed; meaningless if mtime_step is 0 */
    uint32_t mtime_step; /* the listed time's resolution in seconds; 0 if it gave no time */
    /* NULL if the name says all. Otherwise "?" and the query that the link had, or the whole URL
     * of a file outside the folder. A secret: it must reach no log and no peer. */
    char *link;
    bool executable; /* only a signed manifest says so */
};

struct listing {
    struct listing_entry *entries; /* in strcmp() order, each name once */
    size_t count;
    const char *format; /* static: "nginx", "apache", "webdav", "html" for any other page, ... */
    bool exact;         /* the format is known, and gave the exact size of every file */
    bool has_links;     /* a server made it, so an entry with no `link` needs none */
    size_t elsewhere;   /* links to files outside the folder, on a page that has none inside */
    char *next;         /* the query, with its "?", of a page that continues this one; or NULL */
    /* By this a server can later say that the listing still holds. Empty if it cannot. */
    char validator[LISTING_MAX_VALIDATOR + 1];
    bool unchanged; /* it has said so, and there are no entries here */
};

/* How much a listing says of its entries. */
enum listing_detail {
    LISTING_NONE, /* there is no listing, or it is empty */
    LISTING_NAMES,
    LISTING_SOME, /* some times or sizes */
    LISTING_EXACT,
};

struct listing_page {
    const char *url;          /* the folder's, after redirects; its path ends in a slash */
    const char *content_type; /* the header, or NULL */
    const char *server;       /* the Server header, or NULL */
    bool multistatus;         /* a 207 reply to PROPFIND */
    const char *body;
    size_t length;
    bool any_links;        /* files outside the folder are entries too */
    const char *own_query; /* what goes with every request anyway, or NULL */
};

/* Once, before any thread parses. */
void listing_init(void);

/* Links that cannot be names are skipped and logged. Returns 0, or with nothing to free:
 * -ENOTDIR if the page is no listing, -EBADMSG if it is broken, -EFBIG if it passes a limit,
 * -EACCES if it says that the folder is forbidden. */
int listing_parse(const struct listing_page *page, struct listing *listing, struct error *error);

/* Moves over the entries of `other` whose names `listing` lacks: Apache's WebDAV leaves out
 * symlinks that its index shows, and a listing may come in pages. `other` is left for
 * listing_clear(). */
void listing_merge(struct listing *listing, struct listing *other);

/* Frees the entries and zeroes the listing. */
void listing_clear(struct listing *listing);
