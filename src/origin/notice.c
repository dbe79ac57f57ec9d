#include "origin/notice.h"

#include "origin/redirect.h"

#include <errno.h>
#include <math.h>

enum { LONGEST_NOTICE = 16 * 1024 };

/* A listing's times may be local, and may be cut to the minute. Every time zone is a whole number
 * of quarter hours, and under 15 hours from UTC. */
enum { ZONE_STEP = 15 * 60, ZONE_REACH = 15 * 3600, MINUTE = 60 };

enum listing_word { LISTING_SILENT, LISTING_CONFIRMS, LISTING_CONTRADICTS };

static enum listing_word listing_word(const struct listed *listed, const struct version *seen)
{
    if (listed->has_size && seen->size != VERSION_UNKNOWN_SIZE)
        return listed->size == seen->size ? LISTING_CONFIRMS : LISTING_CONTRADICTS;
    if (!listed->has_mtime || !seen->modified)
        return LISTING_SILENT;
    if (fabs((double)seen->modified - (double)listed->mtime) >= ZONE_REACH)
        return LISTING_CONTRADICTS;
    int64_t later = seen->modified % ZONE_STEP - listed->mtime % ZONE_STEP + 2 * (int64_t)ZONE_STEP;

    return later % ZONE_STEP < MINUTE ? LISTING_CONFIRMS : LISTING_CONTRADICTS;
}

bool notice_stands_in(const struct request *request, const struct reply *reply,
                      int64_t validated_size, bool replaces_copy)
{
    enum listing_word word = listing_word(&request->listed, &reply->version);
    bool page = reply_is_html(reply), strayed = redirect_has_strayed(request);
    bool is_short =
        reply->length >= 0 && reply->length <= LONGEST_NOTICE && reply->length < validated_size;

    if (reply->status != 200 || word == LISTING_CONFIRMS)
        return false;
    /* A page that is made up on the spot has no validator. */
    if (!reply_has_validator(reply))
        return is_short || (page && (strayed || !url_may_be_html(request->url)));
    /* Some servers call every file HTML, so a stored page needs more against it. */
    if (page && !url_may_be_html(request->url))
        return strayed || replaces_copy || word == LISTING_CONTRADICTS;
    return word == LISTING_CONTRADICTS &&
           ((page && strayed) ||
            (replaces_copy && (page || (is_short && validated_size > LONGEST_NOTICE))));
}

int notice_refuse(struct error *error)
{
    return error_set(error, -EHOSTUNREACH,
                     "a page came in place of the file; a login may be needed");
}
