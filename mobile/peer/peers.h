/* Peer mode as a source of the engine's: the state machine of mobile/peer, run over sockets. */
#pragma once

#include "base/error.h"
#include "mobile/common/config.h"

struct engine;

/* Opens the sockets and adds the source, which the engine closes. `config` must outlive it. */
int peers_open(struct engine *engine, const struct mobile_config *config, struct error *error);
