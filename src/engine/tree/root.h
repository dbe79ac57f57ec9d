/* Finds out at start what the mounted URL is: a folder, or a single file. */
#pragma once

#include "base/error.h"

struct tree;

/* Turns the loop until the root has a listing. One saved in the cache will do if the server is
 * out of reach. */
int root_discover(struct tree *tree, struct error *error);
