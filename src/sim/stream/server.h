/* The PBC paper's streaming server: clients arrive at random, and each reads one title from start
 * to end at its bitrate, through a cache of blocks. The cache is the mount's own block pool. */
#pragma once

#include "sim/experiment.h"

enum server_policy { SERVER_LRU, SERVER_PBC, SERVER_OPTIMUM };

struct server_config {
    enum server_policy policy;
    size_t titles;
    uint64_t title_blocks, cache_blocks;
    double block_seconds; /* of playing time */
    double fetch_seconds; /* of the link's time for a block; 0 for no limit, as the optimum needs */
    double zipf, mean_gap;
    double period, evaluation_seconds;
    uint64_t seed;
};

struct server_minute {
    uint64_t fetches;
    uint64_t clients; /* playing at its end */
    double served;    /* the share of their full rate that the clients got */
};

struct server;

struct server *server_create(const struct server_config *config);
void server_destroy(struct server *server);

struct server_minute server_run_minute(struct server *server);
