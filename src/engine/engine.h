/* The cache as one object: its life cycle. tree/tree.h and file/file.h are what it does.
 *
 * One thread, the loop, owns the network, the tree and the policies. Other threads reach it by
 * posting a waiter (core/waiter.h), and read cached bytes without it. */
#pragma once

#include "engine/core/config.h"

struct engine;

/* Opens the cache and finds out what the URL is; blocks. `config`'s strings must outlive the
 * engine. A failure leaves the cache folder as it was. */
int engine_open(const struct engine_config *config, struct engine **opened, struct error *error);

/* Trims the cache to its size, opens the control socket, and starts the sources. With `threaded`
 * the loop gets a thread of its own; otherwise the caller turns it. */
int engine_start(struct engine *engine, bool threaded, struct error *error);

/* Once nobody posts or reads any more. Aborts what waits, closes what is open, and saves. An
 * engine that never started removes a cache folder that it made. */
void engine_close(struct engine *engine);

/* Any thread; the path once it has started. */
const struct layers *engine_layers(const struct engine *engine);
const char *engine_control_path(const struct engine *engine);
