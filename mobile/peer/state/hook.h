/* Runs the user's program, with one argument and no shell, one run at a time. Loop thread only. */
#pragma once

#include <stdbool.h>
#include <uv.h>

struct hook;

/* Returns NULL, having logged why, if it cannot be started. `done` is called when it has ended. */
struct hook *hook_run(uv_loop_t *loop, const char *program, const char *argument,
                      void (*done)(void *context), void *context);

/* Ends a run that has taken too long. */
void hook_watch(struct hook *hook);

/* Leaves it running; `done` is not called. */
void hook_abandon(struct hook *hook);
