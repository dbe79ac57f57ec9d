/* Gives an engine the sources that its options ask for: the one place that names them all. */
#pragma once

#include "engine/core/config.h"
#include "mobile/common/config.h"
#include "origin/access.h"
#include "origin/s3/profile.h"

enum { SOURCES_MAX_MIRRORS = 16 };

struct sources_config {
    struct access_config access;
    struct s3_config s3;
    uint64_t max_connections;
    char *manifest_key;
    struct address mirrors[SOURCES_MAX_MIRRORS];
    size_t mirror_count;
    struct mobile_config mobile;
};

/* Checks that the options make sense together, and has `engine` use these sources. `config` must
 * outlive the engine. Before any other thread exists. */
int sources_configure(const struct sources_config *config, struct engine_config *engine,
                      struct error *error);
