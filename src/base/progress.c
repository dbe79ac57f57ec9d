#include "base/progress.h"

#include "base/clock.h"
#include "base/numbers.h"
#include "base/text.h"

#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

enum { BAR_WIDTH = 20, MAX_DETAIL = 128 };

void progress_start(struct progress *progress)
{
    *progress = (struct progress){.started_at = clock_seconds(), .terminal = isatty(STDERR_FILENO)};
}

void progress_show(struct progress *progress, double fraction, const char *format, ...)
{
    double elapsed = clock_seconds() - progress->started_at;
    char raw[MAX_DETAIL], detail[MAX_DETAIL], left[32] = "";
    va_list arguments;

    if (!progress->terminal || elapsed < PROGRESS_PERIOD_MS / 2000.0)
        return;
    va_start(arguments, format);
    vsnprintf(raw, sizeof(raw), format, arguments);
    va_end(arguments);
    fraction = CLAMP(fraction, 0, 1);
    if (fraction > 0) {
        long seconds = (long)MIN(elapsed * (1 - fraction) / fraction + 0.5, 1e8);

        snprintf(left, sizeof(left), ", %ld:%02ld left", seconds / 60, seconds % 60);
    }
    /* Wrapping is turned off meanwhile, or a narrow terminal would scroll. */
    fprintf(stderr, "\r\033[?7l[%-*.*s] %3.0f%% %s%s\033[K\033[?7h", BAR_WIDTH,
            (int)(fraction * BAR_WIDTH), "####################", 100 * fraction,
            text_escape(detail, sizeof(detail), raw), left);
    progress->drawn = true;
}

void progress_end(struct progress *progress)
{
    if (progress->drawn)
        fputs("\r\033[K", stderr);
    progress->drawn = false;
}
