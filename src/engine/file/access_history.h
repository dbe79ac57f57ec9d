/* What follows a program's open: the counters, the reader's habits, which are kept in the cache,
 * the `trace` file, and any log that a source keeps. Loop thread only. */
#pragma once

#include "engine/file/file.h"
#include "policies/broadcast/habits.h"

struct access_history {
    struct habits habits;
    uint64_t saved_changes;
    double saved_at;
    struct recorder *recorder; /* or NULL; engine.c opens it */
    uint64_t logs_begun, logs_ended;
    struct list log_waiters;
};

void access_history_open(struct files *files);
void access_history_close(struct files *files);

/* `confirmed` says that the version was found current during this open. */
void access_history_note_open(struct files *files, const struct opening *opening, bool confirmed);

/* For a source that is hearing of an open: adds to the tentative log. The open returns once the
 * record is on the disk. */
void access_log_append(struct files *files, struct buffer *record);
