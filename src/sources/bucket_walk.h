/* Lists a bucket flat for a walk of the tree, and answers the walk's folders from that.
 *
 * Keys come in order, so a folder is complete once a key past its prefix has come. Pages are asked
 * for only while a request waits. Each request earns one, since it would have cost one, so a walk
 * that stops short cannot be led through a huge bucket. Whatever goes wrong, the requests are
 * handed back to be listed one by one. Loop thread only. */
#pragma once

#include "engine/upstream/upstream.h"
#include "origin/origin.h"

struct bucket_walks {
    struct origin *origin;
    struct core *core;
    void (*hand_back)(struct upstream_request *request);
    struct list walks; /* the newest first */
    bool unordered;    /* the server's keys have come out of order */
};

/* The folder at `path`, which the server has at `url`, is being walked: all of it if `whole`. */
void bucket_walks_expect(struct bucket_walks *walks, const char *path, const char *url, bool whole);

/* Returns whether the request for a listing has been answered, or will be. */
bool bucket_walks_take(struct bucket_walks *walks, struct upstream_request *request);

/* The request has been taken away. */
void bucket_walks_forget(struct bucket_walks *walks, const struct upstream_request *request);

void bucket_walks_close(struct bucket_walks *walks);
