/* One HTTP exchange of a request: a libcurl transfer, and what its outcome means. Private to
 * src/origin. */
#pragma once

#include "base/buffer.h"
#include "origin/request.h"

/* metering.c's. */
struct attempt_meter {
    uint64_t expected; /* bytes of the body */
    bool sized;        /* the reply's headers have said so */
    uint64_t booked, unreported;
};

struct attempt {
    struct request *request;
    CURL *transfer;
    double sent_at;
    double heard_at;     /* when the server last sent anything; 0 if never */
    double retry_after;  /* seconds that the server asked for, or 0 */
    uint64_t connection; /* the id of the one that it is on, or is making; or 0 */
    bool asked;          /* its connection was ready, and the request has been handed to it */
    bool reused;         /* that connection was made for another */
    bool beaten;         /* it has lost a race, and waits to be ended */
    bool starts_over;    /* it is a rival that leaves the first attempt's redirects aside */
    char *own_location;  /* and then the request's `location` if it wins; may be NULL */
    int verdict;         /* once that is not VERDICT_GO_ON, only the reply's end is waited for */
    bool in_body;
    bool held; /* libcurl holds back a piece of the body, for a pause or the cap on bandwidth */

    struct attempt_meter meter;

    /* A bucket's. */
    unsigned signing;     /* tells with which key and region it was sent */
    bool excused;         /* the body says why the request has failed, and is judged at its end */
    struct buffer excuse; /* that body */

    /* The rest belongs to attempt.c. */
    struct call call;
    bool own_site; /* it has not been redirected away from the server */
    bool home;     /* and that is the mounted URL's */

    size_t header_bytes, ignored_bytes;

    char detail[CURL_ERROR_SIZE];
};

/* The transfer is ready to be added to the multi handle. A rival gets a new connection. */
struct attempt *attempt_create(struct request *request, bool as_rival);
void attempt_destroy(struct attempt *attempt);

struct attempt *attempt_of(CURL *transfer);

/* Lets a held body flow again. Returns true if that was enough to end the attempt. */
bool attempt_resume(struct attempt *attempt);

/* Before its transfer is removed. */
void attempt_abandon(struct attempt *attempt);

/* Sums up a transfer that ended with `code`: a verdict other than VERDICT_GO_ON, or a negative
 * errno. */
int attempt_conclude(struct attempt *attempt, CURLcode code);

bool attempt_was_multiplexed(const struct attempt *attempt);
