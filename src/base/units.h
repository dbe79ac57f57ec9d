/* Numbers as people write them. Parsers return 0, or -EINVAL with the cause and the cure. */
#pragma once

#include "base/error.h"

#include <stddef.h>
#include <stdint.h>

/* Bytes: "4096", "200M", "1.5g", "2GiB". K, M, G and T are powers of 1024. Below 4 EiB. */
int units_parse_size(const char *text, uint64_t *bytes, struct error *error);

/* Bytes a second: a size, or bits a second as "500kbit" or "1.5gbit" in powers of 1000. */
int units_parse_rate(const char *text, uint64_t *bytes, struct error *error);

/* One of the names that `name_at` gives for 0, 1, ... up to a NULL. */
int units_parse_name(const char *text, const char *(*name_at)(size_t index), size_t *index,
                     struct error *error);

/* A decimal number from `low` to `high`; "inf" only where `high` is infinite. */
int units_parse_number(const char *text, double low, double high, double *number,
                       struct error *error);

/* The same for seconds, which may also be written as "500ms", "90s", "5m", "1h30m", "2d" or "1w".
 */
int units_parse_seconds(const char *text, double low, double high, double *seconds,
                        struct error *error);

/* From 0 to 1. "30", "30%" and "0.3" are the same; a bare 1 could be either, and is refused. */
int units_parse_share(const char *text, double *share, struct error *error);

/* A whole number from `low` to `high`. */
int units_parse_count(const char *text, uint64_t low, uint64_t high, uint64_t *count,
                      struct error *error);

struct units_text {
    char text[32];
};

/* "512 B", "1.5 MiB". */
struct units_text units_format_size(uint64_t bytes);
