#include "base/units.h"

#include "base/numbers.h"
#include "base/text.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char DIGITS[] = "0123456789";
static const char PREFIXES[] = "KMGT";

/* The power of two that `unit` stands for, or -1. */
static int unit_shift(const char *unit)
{
    if (!*unit || strcasecmp(unit, "B") == 0)
        return 0;
    const char *prefix = strchr(PREFIXES, toupper((unsigned char)*unit));
    if (!prefix || (unit[1] && strcasecmp(unit + 1, "B") != 0 && strcasecmp(unit + 1, "iB") != 0))
        return -1;
    return 10 * (int)(prefix - PREFIXES + 1);
}

int units_parse_size(const char *text, uint64_t *bytes, struct error *error)
{
    const char *unit = text + strspn(text, DIGITS);

    if (unit == text)
        return error_set(error, -EINVAL, "not a size (write it like 200M or 1.5G)");
    if (*unit == '.')
        unit += 1 + strspn(unit + 1, DIGITS);
    int shift = unit_shift(unit);
    if (shift < 0)
        return error_set(error, -EINVAL, "unknown unit \"%s\" (use K, M, G or T)", unit);
    long double value = ldexpl(strtold(text, NULL), shift);
    if (value >= 0x1p62L)
        return error_set(error, -EINVAL, "too large (keep it below 4194304T)");
    *bytes = (uint64_t)value;
    return 0;
}

int units_parse_rate(const char *text, uint64_t *bytes, struct error *error)
{
    const char *unit = text + strspn(text, "0123456789.");
    const char *prefix = *unit ? strchr(PREFIXES, toupper((unsigned char)*unit)) : NULL;
    char *end = NULL;
    double bits = strtod(text, &end) * (prefix ? pow(1000, (double)(prefix - PREFIXES + 1)) : 1);

    if (strcasecmp(unit + (prefix != NULL), "bit") == 0 && end == unit && end != text &&
        bits < 0x1p62)
        *bytes = (uint64_t)(bits / 8);
    else if (units_parse_size(text, bytes, NULL) < 0)
        return error_set(error, -EINVAL,
                         "not a rate (write it like 50mbit, or 6M for bytes a second)");
    return 0;
}

int units_parse_name(const char *text, const char *(*name_at)(size_t index), size_t *index,
                     struct error *error)
{
    struct error names = {""};

    for (size_t i = 0; name_at(i); i++) {
        if (strcmp(name_at(i), text) == 0) {
            *index = i;
            return 0;
        }
        error_format(&names, "%s%s%s", names.text,
                     !i               ? ""
                     : name_at(i + 1) ? ", "
                                      : " or ",
                     name_at(i));
    }
    return error_set(error, -EINVAL, "%s name (use %s)", *text ? "unknown" : "no", names.text);
}

static int take_in_range(double value, double low, double high, double *number, struct error *error)
{
    if (value < low && isinf(high))
        return error_set(error, -EINVAL, "out of range (use %.10g or more, or inf)", low);
    if (value < low || value > high)
        return error_set(error, -EINVAL, "out of range (use %.10g to %.10g)", low, high);
    *number = value;
    return 0;
}

int units_parse_number(const char *text, double low, double high, double *number,
                       struct error *error)
{
    char *end = NULL;
    double value = strtod(text, &end);

    if (end == text || *end || isspace((unsigned char)*text) || isnan(value) ||
        strpbrk(text, "xX("))
        return error_set(error, -EINVAL, "not a number");
    return take_in_range(value, low, high, number, error);
}

/* 0 for no unit of time. */
static double seconds_in(const char *unit, size_t length)
{
    static const struct {
        const char *name;
        double seconds;
    } units[] = {{"ms", 1e-3}, {"s", 1},     {"m", 60},    {"min", 60},
                 {"h", 3600},  {"d", 86400}, {"w", 604800}};

    for (size_t i = 0; i < COUNT_OF(units); i++)
        if (strlen(units[i].name) == length && strncmp(units[i].name, unit, length) == 0)
            return units[i].seconds;
    return 0;
}

int units_parse_seconds(const char *text, double low, double high, double *seconds,
                        struct error *error)
{
    double total = 0;

    if (units_parse_number(text, -INFINITY, INFINITY, &total, NULL) == 0)
        return take_in_range(total, low, high, seconds, error);
    do {
        const char *unit = text + strspn(text, "0123456789.");
        size_t length = strcspn(unit, "0123456789.");
        char *end = NULL;
        double count = strtod(text, &end);

        if (end == text || end != unit)
            return error_set(error, -EINVAL, "not a number of seconds, or a time like 5m or 1h30m");
        if (seconds_in(unit, length) == 0)
            return error_set(error, -EINVAL, "unknown unit \"%.*s\" (use ms, s, m, h, d or w)",
                             (int)length, unit);
        total += count * seconds_in(unit, length);
        text = unit + length;
    } while (*text);
    return take_in_range(total, low, high, seconds, error);
}

int units_parse_share(const char *text, double *share, struct error *error)
{
    bool percent = text_ends_with(text, "%");
    char *digits = text_format("%.*s", (int)strlen(text) - percent, text);
    double number = 0;
    int result = units_parse_number(digits, 0, 100, &number, error);

    free(digits);
    if (result == 0 && !percent && number == 1)
        return error_set(error, -EINVAL, "ambiguous (write 1%% or 100%%)");
    *share = percent || number > 1 ? number / 100 : number;
    return result;
}

int units_parse_count(const char *text, uint64_t low, uint64_t high, uint64_t *count,
                      struct error *error)
{
    if (!*text || text[strspn(text, DIGITS)])
        return error_set(error, -EINVAL, "not a whole number (use %" PRIu64 " to %" PRIu64 ")", low,
                         high);
    errno = 0;
    uint64_t value = strtoull(text, NULL, 10);
    if (errno || value < low || value > high)
        return error_set(error, -EINVAL, "out of range (use %" PRIu64 " to %" PRIu64 ")", low,
                         high);
    *count = value;
    return 0;
}

struct units_text units_format_size(uint64_t bytes)
{
    struct units_text out;
    double value = (double)bytes / 1024;
    const char *prefix = PREFIXES;

    for (; value >= 1023.95 && prefix[1]; prefix++)
        value /= 1024;
    if (bytes < 1024)
        snprintf(out.text, sizeof(out.text), "%" PRIu64 " B", bytes);
    else
        snprintf(out.text, sizeof(out.text), "%.1f %ciB", value, *prefix);
    return out;
}
