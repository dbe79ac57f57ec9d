/* What the engine reports about itself. The fields are documented in larderfs(1). */
#pragma once

#include <jansson.h>

struct engine;

/* Loop thread. The caller owns the result. */
json_t *status_report(struct engine *engine);
