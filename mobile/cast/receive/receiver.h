/* A broadcast as a source of the engine's.
 *
 * While the sender is heard, its catalogue says what the tree is. Files are stored as they go by,
 * if the receive policy keeps them or somebody is reading them. */
#pragma once

#include "base/error.h"
#include "mobile/common/config.h"

struct layers;

/* Joins the group and adds the source, which the engine closes. `config` must outlive it. */
int receiver_open(const struct layers *engine, const struct mobile_config *config,
                  struct error *error);
