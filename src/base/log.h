/* Messages for people: one line each, on standard error or in syslog.
 *
 * Every line passes through text_escape(), so remote text may be logged as it is. Secrets may
 * not. Safe on any thread. */
#pragma once

#include <stdbool.h>
#include <syslog.h>

#define log_error(...) log_line(LOG_ERR, __VA_ARGS__)
#define log_warning(...) log_line(LOG_WARNING, __VA_ARGS__)
#define log_debug(...) log_line(LOG_DEBUG, __VA_ARGS__)

__attribute__((format(printf, 2, 3))) void log_line(int priority, const char *format, ...);

void log_show_debug(bool show);

/* Sends every later line to syslog instead of standard error. */
void log_use_syslog(void);
