/* Going to the background only once the work has started well.
 *
 * The fork comes first, before any thread or database exists. The child keeps the terminal, and
 * reports its own errors, until it is ready. */
#pragma once

struct background {
    int pipe; /* to the waiting parent */
};

/* Returns -1 in the child. In the parent it returns the exit status, once the child is ready or
 * has failed. */
int background_fork(struct background *background);

/* Lets the parent go, and leaves the terminal. The context is a struct background. */
void background_ready(void *context);
