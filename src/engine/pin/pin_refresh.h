/* Keeps what is pinned whole and current, and lets go of what no longer is. Loop thread only. */
#pragma once

#include "base/list.h"
#include "base/map.h"
#include "engine/cache/pins.h"

struct engine;
struct node;

/* What a round found below the pins. */
struct warmup_findings {
    struct map keys;    /* of the files */
    struct pins doubts; /* what could not be read, and so is not known to have gone */
};

struct pin_refresh {
    uv_timer_t timer; /* runs only while there are pins to follow */
    struct list warmups;
    struct warmup *round;   /* the update of all pins, while it runs */
    uint64_t pins_at_round; /* their count of changes when it began */
    bool hastened;          /* since the last round began */
    struct map updates;     /* of single files, by key */
};

void pin_refresh_init(struct engine *engine);
void pin_refresh_close(struct engine *engine);

/* Starts a round now if the pins and the settings call for rounds, and otherwise stops them. */
void pin_refresh_restart(struct engine *engine);

/* Brings the next round forward, because something pinned is known to need it. */
void pin_refresh_hasten(struct engine *engine);

/* Starts fetching the new version of a pinned file. Returns the queue that is woken when that has
 * ended, or NULL if nothing was started. */
struct list *pin_refresh_update_file(struct engine *engine, const struct node *node);

/* Drops pinned objects whose data is gone, unpins those that no pin or warm-up covers, and renews
 * the store's copy of the pinned. With a `findings`, which it takes over, so are the objects of
 * this mount that it shows to have gone. `done` may be NULL. */
void pin_refresh_tidy(struct engine *engine, struct warmup_findings *findings, store_saved_fn *done,
                      void *owner);
