/* The status and headers of one HTTP reply, read once into plain values. */
#pragma once

#include "base/error.h"
#include "origin/version.h"

#include <curl/curl.h>

enum { REPLY_MAX_TEXT = 128 };

/* "bytes first-last/total". */
struct content_range {
    int64_t first, last;
    int64_t total; /* or VERSION_UNKNOWN_SIZE */
};

struct reply {
    long status;
    int64_t length; /* of the body as sent, or VERSION_UNKNOWN_SIZE */
    bool has_range; /* there is a Content-Range, perhaps a bad one */
    bool range_valid;
    struct content_range range;
    bool proxied; /* a cache on the way may have answered */
    bool from_varnish;
    bool compressed; /* the body is not the file's own bytes until it is decoded */
    /* The size is the whole file's, and known only where the headers prove it. */
    struct version version;
    /* The file changed in this very second, and its validators count only whole seconds: it could
     * change again unnoticed. */
    bool unsettled;
    int64_t date; /* the server's clock in seconds since 1970, or ours if it gave none */
    char content_type[REPLY_MAX_TEXT], server[REPLY_MAX_TEXT]; /* or empty */
};

/* The value lasts until the next call; "" if the header is absent. */
const char *reply_header(CURL *transfer, const char *name);

/* `url` is the one first asked for. */
void reply_read(struct reply *reply, CURL *transfer, const char *url);

/* A range of encoded bytes that add up to the file's known `size` is of the stored file. */
void reply_take_as_stored(struct reply *reply, int64_t size);

bool reply_is_html(const struct reply *reply);
bool reply_has_validator(const struct reply *reply);

/* Explains a status that brings no content, and returns -ENOENT, -EACCES or -EPROTO. */
int reply_refusal(const struct reply *reply, struct error *error);

/* False unless the range is well formed and lies within its total. */
bool content_range_parse(const char *text, struct content_range *range);
