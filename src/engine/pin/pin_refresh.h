/* Keeps what is pinned whole and current, and lets go of what no longer is. Loop thread only. */
#pragma once

#include "engine/pin/pinning.h"

void pin_refresh_init(struct pinning *pinning, struct files *files);
void pin_refresh_close(struct pinning *pinning);

/* Starts a round now if the pins and the settings call for rounds, and otherwise stops them. */
void pin_refresh_restart(struct pinning *pinning);

/* Brings the next round forward, because something pinned is known to need it. */
void pin_refresh_hasten(struct pinning *pinning);

/* Drops pinned objects whose data is gone, unpins those that no pin or warm-up covers, and renews
 * the store's copy of the pinned. It takes over any `findings`, and then also unpins the files
 * that those show to have gone. `done` may be NULL. */
void pin_refresh_tidy(struct pinning *pinning, struct warmup_findings *findings,
                      store_saved_fn *done, void *owner);

/* An outage has left pins unfinished: a round starts as soon as a server is back. */
void pin_refresh_on_return(struct pinning *pinning);
