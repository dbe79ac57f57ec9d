/* A progress bar with the time left, on standard error if that is a terminal. */
#pragma once

#include <stdbool.h>

enum { PROGRESS_PERIOD_MS = 200 };

struct progress {
    double started_at;
    bool terminal, drawn;
};

void progress_start(struct progress *progress);

/* Redraws the line. Work that ends at once is never shown. The detail is escaped. */
__attribute__((format(printf, 3, 4))) void progress_show(struct progress *progress, double fraction,
                                                         const char *format, ...);

/* Clears the line. */
void progress_end(struct progress *progress);
