/* What a kind of request must supply. Private to src/origin.
 *
 * A request is a series of attempts. Each goes: prepare, then after any redirects head, body for
 * each piece, and end. Passing failures of the network or the server start a new attempt. */
#pragma once

#include "base/list.h"
#include "origin/origin.h"
#include "origin/reply.h"

/* What head, body and end return, if not a negative errno with `error` worded. */
enum verdict {
    VERDICT_GO_ON = 0, /* from end, the same as VERDICT_DONE */
    VERDICT_DONE,      /* the request has succeeded */
    VERDICT_AGAIN,     /* another attempt, at once */
    VERDICT_LATER,     /* another attempt, in a second */
    VERDICT_REDIRECT,  /* the same, at the request's `location` */
    VERDICT_WORK,      /* from end: call work, then worked for the real verdict */
    VERDICT_RETRY,     /* this attempt failed, with `error` worded; try again after a pause */
};

struct call {
    const char *method;         /* NULL for GET */
    const char *target;         /* the URL to ask for in place of the request's, or NULL */
    const char *body;           /* static, or NULL */
    struct curl_slist *headers; /* see call_add_header() */
    /* Accept-Encoding, under which the body is decoded; "" offers every coding. NULL asks for
     * the identity and passes on what comes. */
    const char *decode;
    bool optional; /* a guess at what the server can do: its errors go to head, with no retry */
    uint64_t most_bytes; /* for prepare to read: how much of its demand it may ask for */
};

/* The shortest body that the next attempt could ask for, and the one that it would like. */
struct demand {
    uint64_t least, most;
};

struct request_kind {
    /* It must not disturb a reply under way, since a rival is prepared beside one. */
    void (*prepare)(struct request *request, struct call *call);
    int (*head)(struct request *request, const struct reply *reply);
    int (*body)(struct request *request, const char *bytes, size_t length);
    int (*end)(struct request *request);
    void (*work)(struct request *request); /* off the loop; the rest stands still meanwhile */
    int (*worked)(struct request *request);
    void (*done)(struct request *request, int result);
    void (*destroy)(struct request *request); /* frees the struct that embeds the request */
    struct demand (*demand)(const struct request *request); /* NULL if it cannot tell */
    /* A command hangs on it, so it retries for a few seconds instead of the whole timeout. */
    bool brief;
};

enum request_state {
    REQUEST_QUEUED,
    REQUEST_RUNNING,
    REQUEST_WORKING,
    REQUEST_RESTING, /* until `retry_at`, and while it is paused */
};

struct request {
    const struct request_kind *kind;
    char *url;      /* with no secrets */
    char *aim;      /* see request_aim(); may be NULL, and may hold secrets */
    char *location; /* where a link or redirects have led it, or NULL; may hold secrets */
    struct listed listed;
    struct error error;
    bool recalled;  /* `location` is from an earlier request, and may have expired */
    unsigned draws; /* see redirect_may_lead_elsewhere() */
    bool tagged;    /* the last reply had an ETag */
    bool paused, cancelled;
    bool refused;      /* the last attempt was told that the server is busy */
    bool fresh;        /* proxies must ask the origin */
    unsigned vettings; /* checks that found no login page */
    bool suspect;      /* see request_suspect() */
    int64_t suspect_length;

    /* The rest belongs to origin.c, outcome.c and roaming.c. */
    struct origin *origin;
    struct list link;
    enum request_state state;
    struct attempt *attempt;
    struct attempt *rival; /* races `attempt` while that is silent; see roaming.c */
    double rivalled_at;
    unsigned races;     /* that a rival has won or been refused in; each doubles its patience */
    bool unconnected;   /* its last attempt failed before the request was sent */
    bool doubts_bundle; /* it is trying the folder of certificates too */
    struct request *canary;
    bool reauthorised;
    unsigned resignings; /* see bucket_learn() */
    uv_work_t work;
    bool working, hurried, expects_server;
    bool borrows_slot;  /* the one that is kept for hurried requests */
    uint64_t announced; /* the length of a reply that did not fit; see metering.h */
    unsigned redirects, failures;
    double progress_at, retry_at;
};

/* Queues a zeroed request. No callback comes before the loop's next turn. */
void request_start(struct request *request, struct origin *origin, const struct request_kind *kind,
                   const char *url);

/* The request has gained something that it will not lose to a retry: its deadline starts over. */
void request_progress(struct request *request);

/* The same, if a body that every retry starts anew has got past `*furthest`, which is then moved.
 */
void request_progress_to(struct request *request, uint64_t position, uint64_t *furthest);

/* The reply is a page of `length` bytes, or an unknown number, where none was expected.
 * Returns whether it may be a login page, and then the attempt must end with VERDICT_AGAIN. A page
 * is believed once it has come both before and after a check that found no login page, since the
 * user may log in at any moment. */
bool request_suspect(struct request *request, int64_t length);

__attribute__((format(printf, 2, 3))) void call_add_header(struct call *call, const char *format,
                                                           ...);

/* `seconds` count from 1970. */
void call_add_date(struct call *call, const char *name, int64_t seconds);

/* Asks for a 304 if the file is still this version. */
void call_add_condition(struct call *call, const struct version *known);
