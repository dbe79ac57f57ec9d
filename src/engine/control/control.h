/* The control socket, in the cache folder, for the folder's owner and root.
 *
 * A client sends one line of JSON, as command.h describes. It gets any number of lines that have
 * "progress", and then one with the reply. Closing the connection cancels the command. */
#pragma once

#include "base/error.h"

#include <jansson.h>
#include <sys/un.h>

#define CONTROL_MAX_REQUEST ((size_t)16 << 20)

struct control;
struct layers;

/* Loop thread. */
int control_open(const struct layers *engine, struct control **opened, struct error *error);
void control_close(struct control *control);

/* Any thread. */
const char *control_path(const struct control *control);

/* Calls `use` with an address for `path`. An address holds about 100 bytes, so it goes through a
 * descriptor of the folder. */
int control_at_socket(int socket, const char *path,
                      int (*use)(int socket, const struct sockaddr_un *address));
