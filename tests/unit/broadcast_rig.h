/* A small broadcast for the tests of its policies. */
#pragma once

#include "base/random.h"
#include "policies/broadcast/broadcast.h"

enum { RIG_ITEMS = 10, RIG_LINKS = 3 };

struct rig {
    struct broadcast_item items[RIG_ITEMS];
    struct broadcast_link links[RIG_ITEMS][RIG_LINKS];
    struct broadcast_model model;
};

/* Item i has size 1, probability 0.1 and no links, and goes by at 10 * i of every 100. */
void rig_init(struct rig *rig);

void rig_link(struct rig *rig, uint32_t from, struct broadcast_link link);

/* Replaces the probabilities and the links with random ones. */
void rig_draw_habits(struct rig *rig, struct random *random);

/* A cache at time 0, for the caller to destroy. */
struct broadcast *rig_cache(const struct rig *rig, const char *policy, uint64_t capacity);
