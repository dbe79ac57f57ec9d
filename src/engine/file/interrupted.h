/* Opens that a signal has ended while their first request was under way.
 *
 * Many programs open again at once. If the request ended with the open, a program whose signals
 * come faster than the server's replies would never get its file. So the open's handle is kept for
 * a moment, and with it the request, which the next open joins.
 *
 * Loop thread only. */
#pragma once

#include "base/list.h"

#include <uv.h>

struct files;
struct handle;

struct interrupted {
    struct list handles; /* the oldest first, and at most one for each object */
    uv_timer_t timer;
};

void interrupted_init(struct files *files);

/* Takes over the handle of such an open, and closes it later. */
void interrupted_keep(struct handle *handle);

/* Closes the handles that are kept. */
void interrupted_close(struct files *files);
