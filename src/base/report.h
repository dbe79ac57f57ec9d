/* Fields of the JSON objects that status and the other commands are answered with. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

/* Escaped, since JSON holds only UTF-8 and names are any bytes. */
void report_text(json_t *object, const char *key, const char *text);
void report_count(json_t *object, const char *key, uint64_t count);
void report_flag(json_t *object, const char *key, bool flag);

/* 0 if `whole` is. */
void report_ratio(json_t *object, const char *key, double part, double whole);

/* 0 if it is absent. */
uint64_t report_get_count(const json_t *object, const char *key);
