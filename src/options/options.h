/* Mount options: one table that drives parsing and --help. */
#pragma once

#include "base/error.h"
#include "engine/engine.h"
#include "sources/sources.h"

#include <stdio.h>

#define OPTIONS_MAX_LENGTH 65536

struct options {
    struct engine_config engine;
    struct sources_config sources;
    bool running;      /* only what can change on a live mount is taken */
    bool policy_named; /* parameters with no policy mean plain pnorm */
    uint64_t owner, group, umask;
    bool allow_other, executable;
    bool debug;
};

void options_init(struct options *options);
void options_clear(struct options *options);

/* Applies "name=value,name,..."; a backslash escapes the next character. Returns 0 or -EINVAL. */
int options_parse(struct options *options, const char *list, struct error *error);

/* Takes the URL, and fills in the defaults that depend on it. */
int options_finish(struct options *options, const char *url, struct error *error);

void options_print_help(FILE *out);
