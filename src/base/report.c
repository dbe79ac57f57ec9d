#include "base/report.h"

#include "base/text.h"

#include <stdlib.h>

void report_text(json_t *object, const char *key, const char *text)
{
    char *escaped = text_escaped(text);

    json_object_set_new(object, key, json_string(escaped));
    free(escaped);
}

void report_count(json_t *object, const char *key, uint64_t count)
{
    json_object_set_new(object, key, json_integer((json_int_t)count));
}

void report_ratio(json_t *object, const char *key, double part, double whole)
{
    json_object_set_new(object, key, json_real(whole > 0 ? part / whole : 0));
}

void report_flag(json_t *object, const char *key, bool flag)
{
    json_object_set_new(object, key, json_boolean(flag));
}

uint64_t report_get_count(const json_t *object, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(object, key));
}
