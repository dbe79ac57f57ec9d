/* A mount, from start to end. */
#pragma once

#include "base/error.h"
#include "options/options.h"

/* Extended attributes of every path in a mount: where its control socket is, and what that calls
 * the path. */
#define MOUNT_PATH_ATTRIBUTE "user.larderfs.path"
#define MOUNT_CONTROL_ATTRIBUTE "user.larderfs.control"

/* Serves until it is unmounted or a signal ends it. `ready` is called once, on some thread, when
 * the mount works. A failure before that leaves nothing behind. */
int mount_serve(const struct options *options, const char *mountpoint, void (*ready)(void *context),
                void *context, struct error *error);
