/* The engine's sources, and its requests under way. Private to src/engine. Loop thread only. */
#pragma once

#include "engine/core/bandwidth.h"
#include "engine/tree/tree_walk.h"
#include "engine/upstream/source.h"

enum { DISPATCHER_MOST_SOURCES = 2 };

struct source {
    const struct source_operations *operations;
    void *state;
};

struct dispatcher {
    struct source sources[DISPATCHER_MOST_SOURCES];
    unsigned count;
    bool defines_tree, strict;
    int64_t doubted_at; /* milliseconds since 1970 */

    struct list requests, ended;
    unsigned waiting_requests;
    uv_idle_t pump;
    uv_timer_t watch; /* runs only while there are both sources and requests */

    /* The origin alone, where the engine's link is whatever brings the bytes. */
    struct bandwidth origin_bandwidth;
    double silent_at; /* when it last failed to answer */
    bool was_silent;  /* at the last source_reconsider(), or since */
    struct request *scout;
    double scouted_at, scout_seconds;

    /* source_renew_tree() */
    struct waiter renewer;
    struct tree_walk renewal;
    bool renewing, renew_again;

    uint64_t logs_begun, logs_ended;
    struct list log_waiters;
    bool private;
};

void dispatcher_init(struct engine *engine);
void dispatcher_start(struct engine *engine);

/* Closes the sources. */
void dispatcher_stop(struct engine *engine);

/* Once every request has ended. */
void dispatcher_close(struct engine *engine);

void dispatcher_pump_soon(struct engine *engine);
void dispatcher_notice(struct engine *engine, const struct event *event);
void dispatcher_report(struct engine *engine, json_t *status);
enum opinion dispatcher_vouch(const struct upstream_request *request, uint64_t block,
                              const char *bytes);

bool dispatcher_cooperates(const struct engine *engine);

/* Evicts an object that a source chooses. False if none does. */
bool dispatcher_give_way(struct engine *engine, bool streams);

/* leg.c: a request's time with the origin. */
void server_try_start(struct upstream_request *request, uint64_t end);
void server_try_cancel(struct upstream_request *request);

/* Gives the sources another turn if the origin has been silent for too long. */
void server_try_watch(struct upstream_request *request, double now);
