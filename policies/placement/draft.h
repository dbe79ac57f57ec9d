/* A plan in the making, and the methods that fill one in. Private to this folder. */
#pragma once

#include "policies/placement/placement.h"

struct draft {
    const struct placement_view *view;
    bool *replica;
    uint64_t *room; /* [host]: what is left of its capacity */
};

/* Whether the host has the original or a replica. */
bool draft_holds(const struct draft *draft, size_t host, size_t item);

/* Whether the host lacks the item and has room for it. */
bool draft_can_add(const struct draft *draft, size_t host, size_t item);

void draft_add(struct draft *draft, size_t host, size_t item);
void draft_remove(struct draft *draft, size_t host, size_t item);

/* The host's row of the view's frequencies. */
const double *draft_frequencies(const struct draft *draft, size_t host);

/* Lists the items whose frequency is above 0, highest first, and returns how many there are.
 * Both arrays have a place for every item. */
size_t draft_rank(const struct draft *draft, const double *frequency, size_t *order);

/* Each starts from an empty draft, though SAF can also top up any other. */
void saf_place(struct draft *draft);
void dafn_place(struct draft *draft);
void dcg_place(struct draft *draft);
