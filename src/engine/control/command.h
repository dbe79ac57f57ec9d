/* What a client of the control socket can ask for. Loop thread only.
 *
 * A request has "command", and "paths" (from the mount's root, encoded as in a URL) or "options".
 * The commands are status, describe, set, pin, unpin, fetch and evict. */
#pragma once

#include <jansson.h>

struct command;
struct layers;

/* Takes over `reply`, which has "error" after a failure. The command has then ended. */
typedef void command_reply_fn(void *owner, json_t *reply);

/* Returns NULL if it has replied already. */
struct command *command_start(const struct layers *engine, const json_t *request,
                              command_reply_fn *reply, void *owner);

/* How far it has come, or NULL if it has nothing to say. The caller owns it. */
json_t *command_progress(const struct command *command);

/* There will be no reply. */
void command_cancel(struct command *command);
