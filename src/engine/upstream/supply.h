/* The engine's sources, and its orders under way. Private to src/engine. Loop thread only. */
#pragma once

#include "engine/core/link.h"
#include "engine/tree/survey.h"
#include "engine/upstream/source.h"

enum { SUPPLY_MOST_SOURCES = 2 };

struct source {
    const struct source_operations *operations;
    void *state;
};

struct supply {
    struct source sources[SUPPLY_MOST_SOURCES];
    unsigned count;
    bool defines_tree, strict;
    int64_t doubted_at; /* milliseconds since 1970 */

    struct list orders, ended;
    unsigned waiting_orders;
    uv_idle_t pump;
    uv_timer_t watch; /* runs only while there are both sources and orders */

    /* The origin alone, where the engine's link is whatever brings the bytes. */
    struct link origin_link;
    double silent_at; /* when it last failed to answer */
    bool was_silent;  /* at the last source_reconsider(), or since */
    struct request *scout;
    double scouted_at, scout_seconds;

    /* source_renew_tree() */
    struct waiter renewer;
    struct survey renewal;
    bool renewing, renew_again;

    uint64_t logs_begun, logs_ended;
    struct list log_waiters;
    bool private;
};

void supply_init(struct engine *engine);
void supply_start(struct engine *engine);

/* Closes the sources. */
void supply_stop(struct engine *engine);

/* Once every order has ended. */
void supply_close(struct engine *engine);

void supply_pump_soon(struct engine *engine);
void supply_notice(struct engine *engine, const struct event *event);
void supply_report(struct engine *engine, json_t *status);
enum opinion supply_vouch(const struct order *order, uint64_t block, const char *bytes);

bool supply_cooperates(const struct engine *engine);

/* Evicts an object that a source chooses. False if none does. */
bool supply_give_way(struct engine *engine, bool streams);

/* leg.c: an order's time with the origin. */
void leg_start(struct order *order, uint64_t end);
void leg_cancel(struct order *order);

/* Gives the sources another turn if the origin has been silent for too long. */
void leg_watch(struct order *order, double now);
