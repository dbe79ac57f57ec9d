/* What the engine reports about itself. The fields are documented in larderfs(1). */
#pragma once

#include <jansson.h>
#include <stdint.h>

struct engine;
struct node;

/* Loop thread. The caller owns the result. */
json_t *status_report(struct engine *engine);

/* `cached_below` is for a folder. */
json_t *status_of_path(struct engine *engine, const struct node *node, uint64_t cached_below);
