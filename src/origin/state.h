/* What the queue (origin.c), the outcomes (outcome.c) and the attempts share. Private to
 * src/origin. */
#pragma once

#include "origin/attempt.h"
#include "origin/backoff.h"
#include "origin/multi.h"
#include "origin/throttle.h"

struct origin {
    struct origin_config config;
    struct multi *multi;
    uv_idle_t pump;
    uv_timer_t sweep;               /* runs only while some request can time out or is due again */
    int references;                 /* the two handles, and work off the loop */
    struct list hurried, unhurried; /* the two queues */
    struct list running, working, resting;
    struct list cancelled;
    unsigned running_count, queued_count;
    bool multiplexed, keeps_alive;
    bool gave_index;     /* so that a plain page in place of one is a surprise */
    bool gave_validator; /* likewise for a file with none */
    struct throttle throttle;
    struct backoff backoff;
    double progress_at; /* of any request */
    uint64_t request_count;
};

/* origin.c */
void queue_move(struct request *request, enum request_state state, struct list *list);
void queue_enter(struct request *request);
void queue_end_attempt(struct request *request);
void queue_destroy(struct request *request);
void origin_release(struct origin *origin);

/* outcome.c */
void outcome_of_transfer(CURL *transfer, CURLcode code);
void outcome_rest(struct request *request, double seconds);

/* Ends a request that has had no answer. */
void outcome_unanswered(struct request *request);

/* The seconds that a request may go without progress. */
double outcome_timeout(const struct origin *origin);
