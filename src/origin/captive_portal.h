/* Tells a login page, which answers every URL alike, from a page that is really there. Private to
 * src/origin. */
#pragma once

#include "origin/request.h"

/* -EHOSTUNREACH if the page was a login page or that cannot be told; otherwise 0. */
typedef void captive_portal_done_fn(struct request *suspect, int result, const struct error *error);

/* Asks for a name that cannot exist, beside the one that `suspect` asked for. */
struct request *captive_portal_check(struct request *suspect, captive_portal_done_fn *done);
