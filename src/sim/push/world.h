/* The world of Uchida, Hara and Nishio: a flat broadcast of pages that fall into groups, and one
 * reader who follows links between them. Every item has size 1, and time is in slots.
 *
 * The reader's draws depend on the seed alone, so every policy meets the same requests. */
#pragma once

#include "policies/broadcast/broadcast.h"

struct push_config {
    uint32_t items, groups;          /* a group has at least two items */
    double inner_links, outer_links; /* the chance of a link, within a group and between two */
    double stay;                     /* the share of an item's correlation within its group */
    double favour;                   /* the first group's weight as the start of a process */
    double start;                    /* the chance that an idle slot starts a process; above 0 */
    double end;                      /* the chance that a request ends its process; above 0 */
    double think, think_range;       /* a link's mean think time is think +- think_range */
    double think_spread;
    /* Items' probabilities are their shares of all requests, not of those that start a process. */
    bool long_run;
    uint64_t seed;
};

struct push_request {
    uint32_t item;
    double time;
};

struct push_world;

struct push_world *push_world_create(const struct push_config *config);
void push_world_destroy(struct push_world *world);

/* The truth about the schedule and the reader. It lasts as long as the world. */
const struct broadcast_model *push_world_model(const struct push_world *world);

/* The item that goes by at time `slot`. */
uint32_t push_world_on_air(const struct push_world *world, uint64_t slot);

/* The reader's next request, given when the one before was served (0 for the first). */
struct push_request push_world_request(struct push_world *world, double served);
