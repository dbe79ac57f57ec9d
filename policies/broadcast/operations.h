/* What one broadcast policy provides, and what it may read of the cache.
 *
 * broadcast.c owns the residents, the sizes and the choice of victims. A policy only says what an
 * item is worth. To add one, write its file, declare its table below and name it in broadcast.c. */
#pragma once

#include "policies/broadcast/broadcast.h"

#define BROADCAST_NONE UINT32_MAX

struct broadcast_view {
    const struct broadcast_model *model;
    double now;

    /* By item. */
    double *due; /* the next broadcast after now */
    bool *held;

    uint32_t last; /* the item last requested, or BROADCAST_NONE */
    double served; /* when that was or will be served */
};

/* All but `value` may be NULL. `state` is what `create` returned, and the view has already
 * changed when an operation is called. */
struct broadcast_operations {
    void *(*create)(uint32_t item_count);
    void (*destroy)(void *state);

    /* Anything may have changed. Also follows `create`. */
    void (*refresh)(void *state, const struct broadcast_view *view);
    void (*request)(void *state, const struct broadcast_view *view);
    /* The item's `due` or `held` changed, and no other item's. */
    void (*change)(void *state, const struct broadcast_view *view, uint32_t item);

    /* Fills in the worth of each whole item, which is never below 0. */
    void (*value)(void *state, const struct broadcast_view *view, const uint32_t *items,
                  size_t count, double *values);
};

extern const struct broadcast_operations pix_operations;
extern const struct broadcast_operations pt_operations;
extern const struct broadcast_operations cb_pt_operations;
extern const struct broadcast_operations rib_pt_operations;
extern const struct broadcast_operations rib_pt2_operations;
