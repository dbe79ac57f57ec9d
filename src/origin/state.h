/* What the queue (origin.c), the outcomes (outcome.c), the search for dead connections (roaming.c)
 * and the attempts share. Private to src/origin. */
#pragma once

#include "origin/attempt.h"
#include "origin/backoff.h"
#include "origin/cookies.h"
#include "origin/file_memo.h"
#include "origin/multi.h"
#include "origin/route_watch.h"
#include "origin/throttle.h"

struct origin {
    struct origin_config config;
    struct multi *multi;
    struct http_connections connections;
    struct route_watch *routes;
    CURLSH *cookies;
    struct file_memos memos;
    uv_idle_t pump;
    uv_timer_t sweep;               /* runs only while some request can time out or is due again */
    int references;                 /* the two handles, and work off the loop */
    struct list hurried, unhurried; /* the two queues */
    struct list running, working, resting;
    struct list cancelled;
    unsigned running_count; /* attempts, rivals included */
    unsigned queued_count;
    bool multiplexed, keeps_alive;
    bool avoids_http2;   /* files come whole, whatever range is asked for; see download.c */
    bool ignores_ranges; /* it answered the last request for a range with the whole file */
    bool needs_ca_path;  /* the bundle alone has failed to verify the server */
    bool behind_portal;  /* a login page has been found since the last progress */
    bool behind_varnish;
    bool gave_index;     /* so that a plain page in place of one is a surprise */
    bool gave_validator; /* likewise for a file with none */
    struct throttle throttle;
    struct backoff backoff;
    double progress_at, finished_at; /* of any request */
    uint64_t request_count;

    /* roaming.c's */
    double rerouted_at;    /* when the routes last changed */
    double resolved_after; /* names that were resolved before then are resolved again */
    double dead_before;    /* if not 0, connections last heard before then are to be replaced */
    bool distrusts_idle;   /* the idle connections are to be replaced */
    double asleep; /* the seconds for which the machine has been suspended since it started */
};

static inline struct request *request_of(struct list *link)
{
    return container_of(link, struct request, link);
}

/* origin.c */
void queue_move(struct request *request, enum request_state state, struct list *list);
void queue_enter(struct request *request);
void queue_pump_soon(struct origin *origin);
struct attempt *queue_send(struct request *request, bool as_rival);
void queue_end_rival(struct request *request);
void queue_end_attempt(struct request *request); /* and its rival */
void queue_destroy(struct request *request);
void origin_release(struct origin *origin);

/* outcome.c */
void outcome_of_transfer(CURL *transfer, CURLcode code);
void outcome_finish(struct request *request, int result);
void outcome_rest(struct request *request, double seconds);
void outcome_forget_redirects(struct request *request);

/* Ends a request that has had no answer. */
void outcome_unanswered(struct request *request);

/* Ends a request whose reply would pass the allowance. */
void outcome_unaffordable(struct request *request);

/* roaming.c. Only the first two may be called from a transfer's callback. */

/* The rival has been answered first. It either becomes the request's attempt, or is beaten. */
void roaming_judge_rival(struct request *request, long status);

/* The attempt and its rival change places. */
void roaming_swap(struct request *request);

/* Gives rivals to attempts that have been silent for too long. */
void roaming_watch(struct origin *origin, double now);

/* Ends beaten attempts, and moves requests off the connections that have been found dead. */
void roaming_replace_dead(struct origin *origin);

/* As a route_watch's `changed`, for an origin. */
void roaming_note_routes(void *context);
