/* Finds out at start what the mounted URL is: a folder, or a single file. */
#pragma once

#include "base/error.h"

struct engine;

/* Turns the loop until the root has a listing. One saved in the cache will do if the origin is
 * out of reach. */
int root_discover(struct engine *engine, struct error *error);
