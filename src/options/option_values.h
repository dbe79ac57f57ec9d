/* A mount option, and a parser for each kind of value. Private to src/options. */
#pragma once

#include "base/error.h"

#include <stddef.h>

struct option;

/* Sets `field` from `value`. Returns 0, or -EINVAL with the cause and the cure. */
typedef int option_parse_fn(const struct option *option, const char *value, void *field,
                            struct error *error);

struct option {
    const char *name;
    const char *shape;    /* of the value, for --help; NULL for a switch */
    const char *standard; /* the default, parsed like any value; NULL for none */
    option_parse_fn *parse;
    size_t field;
    double low, high;
    enum { FIXED, LIVE } life; /* whether `larderfs set` can change it */
    const char *help;
};

/* The position of `value` among the words of "a|b|c", or -1. */
int option_find_word(const char *words, const char *value);

/* To a bool. */
option_parse_fn option_parse_switch;

/* To an enum whose constants are in the order of the shape's words. */
option_parse_fn option_parse_choice;

/* To a uint64_t. */
option_parse_fn option_parse_size, option_parse_count, option_parse_rate, option_parse_umask;

/* To a double. */
option_parse_fn option_parse_number, option_parse_seconds, option_parse_share;

/* To a string that the field owns, made absolute because the process changes its working folder. */
option_parse_fn option_parse_path, option_parse_file, option_parse_program;

/* To a string that the field owns, as given. */
option_parse_fn option_parse_text, option_parse_proxy, option_parse_group, option_parse_address;

/* To a text_list. Items are joined by a plus, or given one an option. */
option_parse_fn option_parse_list;
