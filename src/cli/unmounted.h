/* The engine with no mount, for `receive` and `peer`. */
#pragma once

#include "engine/engine.h"

/* Runs until SIGINT, SIGTERM or SIGHUP. */
int unmounted_serve(const struct engine_config *config, struct error *error);
