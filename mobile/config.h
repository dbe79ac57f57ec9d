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
};
