/* What the engine reports about itself. The fields are documented in larderfs(1). */
#pragma once

#include <jansson.h>
#include <stdint.h>

struct layers;
struct node;
struct open_object;

/* Loop thread. The caller owns the result. */
json_t *status_report(const struct layers *engine);

/* `cached_below` is for a folder. */
json_t *status_of_path(const struct layers *engine, const struct node *node, uint64_t cached_below);

/* Adds "map", which draws the parts of a file that are cached. `opened` is BOUND, or NULL if none
 * is. */
void status_put_map(json_t *report, const struct open_object *opened);
