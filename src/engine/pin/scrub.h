/* After an unclean end, reads pinned files against their checksums in the background: those that
 * the store had no time for at the start. A damaged block is dropped, and the pin refresh fetches
 * it again. Loop thread only. */
#pragma once

#include "engine/pin/pinning.h"

/* Does nothing if the store has left nothing to verify. A scrub ends by itself, at the latest when
 * the core closes. */
void scrub_start(struct pinning *pinning);

/* Parks the waiter until the scrub has ended, or for as long as `patience` says if that is not
 * NULL. Returns 0 if none is under way. */
int scrub_await(struct pinning *pinning, struct waiter *waiter, waiter_patience_fn *patience);
