/* Between an HTTP server's queue and what the engine keeps of that server: its health, its rate and
 * the count of its bytes. Loop thread only. */
#pragma once

#include "engine/upstream/upstream.h"
#include "origin/origin.h"

struct origin_observer server_health_observer(struct source *source);

/* An item of status's `mirrors`. */
json_t *server_health_describe(const struct source *source, const char *url);
