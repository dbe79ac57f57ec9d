/* Sends a request to a link that a listing gave, while logs go on showing its own URL. */
#pragma once

#include "origin/origin.h"

/* Every attempt from now on starts at `url`, as if redirected there, so credentials go along only
 * to the mounted site. At most once for a request, before the loop's next turn. */
void request_aim(struct request *request, const char *url);
