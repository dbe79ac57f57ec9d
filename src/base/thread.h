/* Threads that leave signals to the main one. */
#pragma once

#include <pthread.h>

/* `name` shows in ps and debuggers; 15 bytes at most. Returns 0 or a negative errno. */
int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);
