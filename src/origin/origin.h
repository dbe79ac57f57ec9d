/* The HTTP server, as a queue of requests over a bounded set of connections.
 *
 * Requests are made by download.h, probe.h and list.h. Each follows redirects, retries with
 * back-off, and ends in one call of its `done` with 0 or:
 *
 *     -EHOSTUNREACH  no answer, or only passing errors, until the deadline
 *     -EKEYREJECTED  the certificate or the TLS set-up failed
 *     -EDQUOT        the reply comes only whole, and is longer than the allowance
 *     -ENOENT, -EACCES, -ELOOP, -EPROTO, ...  the server's last word
 *
 * 1. `done` is never called from within a function of this header, nor after request_cancel().
 * 2. A request is freed after `done` or request_cancel(), and must not be used again.
 * 3. Every function here may be called from any request's callback.
 *
 * Loop thread only. */
#pragma once

#include "origin/access.h"
#include "origin/s3/bucket.h"

#include <stdint.h>
#include <uv.h>

struct origin;
struct request;

/* What all servers together may still send, and how much of that has been asked for. */
struct allowance {
    uint64_t left, booked;
};

/* Whoever keeps the server's health, and the count of its bytes. */
struct origin_observer {
    void (*progressed)(void *context); /* some request has got somewhere */
    void (*answered)(void *context);   /* one has had a passing error, so the server is there */
    void (*lost)(void *context);       /* one has found the server out of reach */
    void (*rerouted)(void *context);   /* the machine's routes have changed */
    void (*moved)(void *context); /* connections have been replaced, so the link may be another */
    double (*longest_silence)(void *context); /* seconds, on a connection that is alive */
    struct allowance (*allowance)(void *context);
    /* The server has sent `received` bytes, and what is booked for it has changed by `booked`. */
    void (*spent)(void *context, uint64_t received, int64_t booked);
    void *context;
};

struct origin_config {
    struct origin_observer observer;
    const struct address *address; /* must outlive the origin, like the next two */
    struct access *access;
    struct bucket *bucket;
    bool is_mirror; /* `address` is not the site that the credentials are for */
    unsigned max_connections;
    double timeout;      /* seconds without progress before a request fails */
    double max_age;      /* seconds for which a proxy's copy will do */
    uint64_t max_rate;   /* bytes a second, or 0 */
    const char *offline; /* if not NULL, every request fails at once with this static text */
};

/* Once, before any other thread exists. */
void origin_init(void);

struct origin *origin_open(uv_loop_t *loop, const struct origin_config *config);

/* Takes a changed configuration, apart from `max_connections`. */
void origin_configure(struct origin *origin, const struct origin_config *config);

/* Cancels what is left. The memory goes when the loop next turns. */
void origin_close(struct origin *origin);

/* How many requests can run at once: one a connection, or several over HTTP/2. */
unsigned origin_slots(const struct origin *origin);

/* How many requests that nobody waits for yet would start at once. */
unsigned origin_spare_slots(const struct origin *origin);

/* Whether a request after the next `coming` would have to wait for a new connection, although the
 * server keeps them open and there is room for another. */
bool origin_lacks_idle_connection(const struct origin *origin, unsigned coming);

/* HTTP requests sent, counting each redirect and retry. */
uint64_t origin_request_count(const struct origin *origin);

/* Somebody waits for this request: it goes ahead of those not hurried. */
void request_hurry(struct request *request);

/* Stops or resumes the flow of the body. A paused request may lose its connection to a hurried
 * one, and then carries on as after a failure. */
void request_pause(struct request *request, bool pause);

/* Every attempt starts at `url`, a link that a listing gave, while logs go on showing the request's
 * own URL. Credentials go along only to the mounted site. At most once, before the loop next turns.
 */
void request_aim(struct request *request, const char *url);

/* What its folder's listing says of a file. */
struct listed {
    bool has_size, has_mtime;
    int64_t size, mtime;
};

/* Replies that look like a notice are held against this. Before the loop next turns. */
void request_set_listed(struct request *request, const struct listed *listed);

/* A proxy's copy will not do. Before the loop next turns. */
void request_bypass_proxies(struct request *request);

/* Makes a failure to connect final, for a caller that would rather report it than wait. */
void request_expect_server(struct request *request);

void request_cancel(struct request *request);
