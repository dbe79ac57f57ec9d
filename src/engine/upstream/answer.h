/* What a source may do with a request that it holds. A call for one that has been taken away is
 * ignored. Loop thread only. */
#pragma once

#include "engine/upstream/upstream.h"

/* Ends the holder's turn, with 0 or a negative errno. For a fetch, 0 means that the holder has
 * sent what it meant to: if more is lacking, the request starts over. `answer` may be NULL. */
void answer_end(struct upstream_request *request, int result, const struct upstream_answer *answer,
                const char *reason);

static inline void answer_fail(struct upstream_request *request, int result, const char *reason)
{
    answer_end(request, result, NULL, reason);
}

/* The owner may take over the listing's entries. */
static inline void answer_listing(struct upstream_request *request, struct listing *listing,
                                  double age)
{
    answer_end(request, 0, &(struct upstream_answer){listing, .age = age}, NULL);
}

/* Answers a request to describe. For one to fetch it gives the version, and the holder goes on,
 * unless the request has ended because the file has changed. */
void answer_version(struct upstream_request *request, const struct version *version, double age);

/* A server's reply to a fetch has begun; see struct upstream_sink. Unless the try is `vouched`, the
 * server has made sure that `version` agrees with the request's. */
void answer_begin(struct upstream_request *request, const struct version *version,
                  const char *content_type, bool linear);
void answer_bytes(struct upstream_request *request, uint64_t offset, const char *bytes,
                  size_t length);

/* The whole block at the request's `offset`. The last one ends the request. */
void answer_block(struct upstream_request *request, const char *bytes);

/* The holder keeps the request, but has nothing to do for it but wait. */
void answer_await(struct upstream_request *request);

/* Leaves it to the next source. With `until`, a server fetches only up to that offset, after which
 * the request starts over for the rest. */
void answer_pass(struct upstream_request *request, uint64_t until);

/* Starts it over, and marks it as failed by the server that holds it, or else by every server. */
void answer_fall_back(struct upstream_request *request);

/* The same for a server that is there, but whose word cannot be taken for this request. */
void answer_decline(struct upstream_request *request, const char *reason);

/* Forgets which sources have failed it. */
void answer_forgive(struct upstream_request *request);

/* Whether every server is silent, or has failed the request. Keeps recovery probes going. */
bool answer_is_stranded(const struct upstream_request *request);

/* For a fetch's owner: whether a whole block just handed over may be used. If not, the request
 * will bring it again. */
bool answer_is_sound(struct upstream_request *request, uint64_t block, const char *bytes);
