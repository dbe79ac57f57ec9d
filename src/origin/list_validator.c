#include "origin/list_validator.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { DATE_MARK = '@' };

/* 0 if the validator is an ETag. */
static int64_t date_of(const char *validator)
{
    return *validator == DATE_MARK ? strtoll(validator + 1, NULL, 10) : 0;
}

/* An index that a server generates and dates, as Apache does under TrackModified, has the folder's
 * own time, and a tag made of that. Neither moves when a file is rewritten, so they will do only
 * for a listing that has nothing but names. */
static bool may_hide_changes(const struct listing *listing, const struct reply *reply)
{
    if (!reply->version.modified)
        return false;
    for (size_t i = 0; i < listing->count; i++)
        if (listing->entries[i].size != LISTING_UNKNOWN_SIZE || listing->entries[i].mtime_step)
            return true;
    /* The page could change again within its second. */
    return reply->version.modified >= reply->date;
}

void list_validator_choose(struct listing *listing, const struct reply *reply,
                           const struct list_habits *habits)
{
    const struct version *version = &reply->version;

    if (may_hide_changes(listing, reply))
        return;
    if (version->etag[0] && version->etag[0] != DATE_MARK)
        snprintf(listing->validator, sizeof(listing->validator), "%s", version->etag);
    else if (version->modified && !habits->vague_dates)
        snprintf(listing->validator, sizeof(listing->validator), "%c%" PRId64, DATE_MARK,
                 version->modified);
}

void list_validator_add_condition(const char *validator, struct call *call)
{
    if (date_of(validator))
        call_add_date(call, "If-Modified-Since", date_of(validator));
    else
        call_add_header(call, "If-None-Match: %s", validator);
}

/* Most servers take an older page for unmodified, so a date must be seen to be the same. */
bool list_validator_confirms(const char *validator, const struct reply *reply,
                             struct list_habits *habits)
{
    if (!date_of(validator))
        return true;
    habits->vague_dates |= !reply->version.modified;
    return reply->version.modified == date_of(validator);
}
