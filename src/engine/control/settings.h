/* Changing the settings of a running engine. Loop thread only. */
#pragma once

#include "engine/core/config.h"

/* Carries out `larderfs set`: all of the options, or none. */
int settings_change(const struct layers *engine, const char *list, struct error *error);

/* As the data plan's `changed`, for a struct layers. */
void settings_follow_link(void *layers);
