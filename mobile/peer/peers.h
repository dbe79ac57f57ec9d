/* Peer mode as a source of the engine's: the state machine of protocol/, run over sockets. */
#pragma once

#include "base/error.h"
#include "mobile/common/config.h"

struct layers;

/* Opens the sockets and adds the source, which the engine closes. `config` must outlive it.
 * `private` says that some of the cache may have been fetched with credentials. */
int peers_open(const struct layers *engine, const struct mobile_config *config, bool private,
               struct error *error);
