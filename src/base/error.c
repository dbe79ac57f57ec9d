#include "base/error.h"

#include <stdarg.h>
#include <stdio.h>

void error_format(struct error *error, const char *format, ...)
{
    struct error worded;
    va_list arguments;

    if (!error)
        return;
    va_start(arguments, format);
    vsnprintf(worded.text, sizeof(worded.text), format, arguments);
    va_end(arguments);
    *error = worded;
}
