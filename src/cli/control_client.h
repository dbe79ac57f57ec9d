/* The client's side of the control socket. */
#pragma once

#include "base/error.h"

#include <jansson.h>

typedef void control_progress_fn(void *context, const json_t *progress);

/* Blocks. `progress` may be NULL. On success the caller owns `*reply`. */
int control_ask(const char *path, const json_t *request, control_progress_fn *progress,
                void *context, json_t **reply, struct error *error);

/* A connection, or a negative errno. */
int control_connect(const char *path);
