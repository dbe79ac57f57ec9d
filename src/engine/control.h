/* The control socket, in the cache folder, for the folder's owner and root.
 *
 * A client sends one line of JSON, {"command": "status"}, and gets one JSON object back before
 * the connection closes. A failure is {"error": "..."}. */
#pragma once

#include "base/error.h"

#include <jansson.h>

struct control;
struct engine;

/* Loop thread. */
int control_open(struct engine *engine, struct control **opened, struct error *error);
void control_close(struct control *control);

/* Any thread. */
const char *control_path(const struct control *control);

/* The client's side; blocks. On success the caller owns `*reply`. */
int control_ask(const char *path, const char *command, json_t **reply, struct error *error);
