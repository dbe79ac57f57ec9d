/* Learns the reader's habits from the mount's opens, and keeps them in the cache. Loop thread only.
 */
#pragma once

#include "policies/broadcast/habits.h"

struct engine;

struct access_history {
    struct habits habits;
    uint64_t saved_changes;
    double saved_at;
};

void access_history_open(struct engine *engine);
void access_history_close(struct engine *engine);

/* `name` is the file's URL from the root on. */
void access_history_note_open(struct engine *engine, uint64_t key, const char *name, uint64_t size);
