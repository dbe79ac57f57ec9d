/* What the link costs: `metered`, `data_limit`, and the count of what all servers have sent.
 *
 * 1. The settings' `metered` and `offline` are set here alone. Past 80% of the limit the mount is
 *    metered, and at the limit it is offline.
 * 2. A server books a reply's bytes before it asks for them, and asks only for what is left.
 * 3. Once a cache has had a limit, its sidecar holds what is counted and booked, so a crash errs
 *    on the high side.
 *
 * Loop thread only. */
#pragma once

#include "base/deferred.h"
#include "base/error.h"
#include "engine/core/data_usage.h"
#include "engine/core/network_manager.h"

struct core;

/* What is left where no limit applies. Sums of a few of these do not overflow. */
#define DATA_PLAN_UNLIMITED (UINT64_MAX / 4)

struct data_plan {
    struct data_usage usage;
    uint64_t booked; /* asked of servers, and yet to come */

    struct network_manager *manager; /* under metered=auto */
    enum link_cost link;

    bool recording;    /* the sidecar exists */
    uint64_t recorded; /* the total that it holds */
    bool unsynced, unwritable;
    uv_timer_t tick; /* while recording: looks at the calendar, and syncs the sidecar */

    struct deferred announcement;
    void (*changed)(void *context);
    void *context;
};

/* `changed` is called on the loop's next turn whenever `metered` or `offline` has changed. */
void data_plan_open(struct core *core, void (*changed)(void *context), void *context);

/* After the servers have closed, and before the store does. */
void data_plan_close(struct core *core);

/* The settings have changed, or the mount has succeeded. */
void data_plan_configure(struct core *core);

/* Catches up with the calendar. */
void data_plan_review(struct core *core);

/* A server has sent `received` bytes, and its bookings have changed by `booked`. */
void data_plan_note(struct core *core, uint64_t received, int64_t booked);

/* Of the present period. */
uint64_t data_plan_used(const struct core *core);

/* What servers may still send, bookings aside. */
uint64_t data_plan_left(const struct core *core);

bool data_plan_is_counting(const struct core *core);

/* Whether it is the limit, and not the option, that keeps the mount offline. */
bool data_plan_is_spent(const struct core *core);

/* What decides `metered`: "option", "NetworkManager", "data_limit" or "default". */
const char *data_plan_metered_by(const struct core *core);

/* "day" or "month". */
const char *data_plan_period_name(const struct core *core);

/* Words what is left of the limit and when that renews, after `problem`. Returns -EDQUOT. */
int data_plan_explain(const struct core *core, const char *problem, struct error *error);
