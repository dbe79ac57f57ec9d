#include "base/log.h"

#include "base/text.h"

#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>

enum { MAX_LINE = 2048 };

/* The only mutable globals: like standard error itself, the log belongs to the process. */
static atomic_bool showing_debug, using_syslog;

void log_line(int priority, const char *format, ...)
{
    char raw[MAX_LINE];
    char line[TEXT_ESCAPED_SIZE(MAX_LINE)];
    va_list arguments;

    if (priority == LOG_DEBUG && !showing_debug)
        return;
    va_start(arguments, format);
    vsnprintf(raw, sizeof(raw), format, arguments);
    va_end(arguments);
    text_escape(line, sizeof(line), raw);
    if (using_syslog)
        syslog(priority, "%s", line);
    else
        fprintf(stderr, "larderfs: %s\n", line);
}

void log_show_debug(bool show)
{
    showing_debug = show;
}

void log_use_syslog(void)
{
    openlog("larderfs", LOG_PID, LOG_DAEMON);
    using_syslog = true;
}
