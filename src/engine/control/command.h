/* What a client of the control socket can ask for. Loop thread only.
 *
 * A request has "command", and "paths" (from the mount's root, encoded as in a URL) or "options".
 * The commands are status, describe, list, refresh, set, pin, unpin, fetch and evict. */
#pragma once

#include <jansson.h>
#include <stdbool.h>

struct command;
struct layers;

/* Takes over `reply`. The `last` one has "error" after a failure, and the command has then ended.
 * Those before it have "progress", which holds "rows". */
typedef void command_reply_fn(void *owner, json_t *reply, bool last);

/* Where a command with a long answer puts its rows. */
struct row_sink {
    void (*take)(void *owner, json_t *row);
    void *owner;
};

/* Returns NULL if it has replied already. */
struct command *command_start(const struct layers *engine, const json_t *request,
                              command_reply_fn *reply, void *owner);

/* How far it has come, or NULL if it has nothing to say. The caller owns it. */
json_t *command_progress(const struct command *command);

/* There will be no reply. */
void command_cancel(struct command *command);
