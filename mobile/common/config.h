/* The options of the broadcast receiver and of peer mode. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct text_list {
    char **items;
    size_t count;
};

/* The strings are NULL if not given. */
struct mobile_config {
    struct text_list interfaces;

    char *receive, *receive_key;
    unsigned receive_policy; /* an index of broadcast_policy_name() */
    uint64_t receive_memory;

    char *peer_key, *peer_listen, *publish, *on_stale;
    struct text_list peers;
    uint64_t peer_ttl;
    uint64_t peer_rate; /* bytes a second, or 0 */
    bool peer_share_private;
    unsigned invalidation; /* enum peer_invalidation */
    unsigned placement;    /* 0 for none, or one more than an enum placement_method */
    double placement_period, placement_share;
    char *mountpoint; /* its real path, or NULL */
};
