/* Gives an engine the sources that its options ask for. */
#pragma once

#include "engine/engine.h"
#include "mobile/common/config.h"

/* Whether the options make sense together. */
int sources_check(const struct mobile_config *config, const struct engine_config *engine,
                  struct error *error);

/* For an engine_config's `add_sources`; the context is a mobile_config, which must outlive the
 * engine. */
int sources_add(const void *config, struct engine *engine, struct error *error);
