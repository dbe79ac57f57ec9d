/* Redirects: following them, and whether what they lead to can speak for the file. Private to
 * src/origin. */
#pragma once

#include "origin/attempt.h"

/* Sets the request's `location` and returns VERDICT_REDIRECT, or a negative errno. */
int redirect_follow(struct request *request, CURL *transfer);

/* Where a redirect has led the request, now or earlier; NULL if it is where it was aimed. */
static inline const char *redirect_target(const struct request *request)
{
    return request->redirects || request->recalled ? request->location : NULL;
}

/* Whether it has been led to the same name as a folder, and not just to any. */
bool redirect_gains_slash(const struct request *request);

/* Whether the request has been led to another name than it asked for. */
bool redirect_has_strayed(const struct request *request);

/* VERDICT_GO_ON if the reply may be taken for the file's own; otherwise what to do instead. */
int redirect_judge(struct request *request, const struct reply *reply);

/* Sends the next attempt to where the file was last found. False if that is not known. */
bool redirect_recall(struct request *request);

/* The target disagrees with the version that we have, which another mirror may have given. Returns
 * whether to ask the redirector again in the hope of that one, as is done a few times. */
bool redirect_may_lead_elsewhere(struct request *request);
