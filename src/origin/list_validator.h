/* Conditional requests for listings. Private to src/origin.
 *
 * A listing's validator is its ETag as sent, or else "@" and its Last-Modified in seconds. */
#pragma once

#include "origin/list.h"
#include "origin/request.h"

/* Gives a listing that came in this one reply its validator, if that would show every change. */
void list_validator_choose(struct listing *listing, const struct reply *reply,
                           const struct list_habits *habits);

void list_validator_add_condition(const char *validator, struct call *call);

/* Whether a 304 proves that the listing still holds. */
bool list_validator_confirms(const char *validator, const struct reply *reply,
                             struct list_habits *habits);
